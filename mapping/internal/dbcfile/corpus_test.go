package dbcfile

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

// A vector is a frame with the values that cantools reads from it.
type vector struct {
	Line     int
	Message  string
	ID       canframe.ID
	Extended bool
	Data     string
	Signals  map[string]json.Number
}

// corpus returns the third-party files that match pattern. They are not ours to ship.
//
// The folder that FIELDBRIDGE_CORPUS names holds candump logs under logs/, and dbc/<source>/<name>.dbc.
// Beside each DBC file are <name>.counts.json, with "messages" and "signals", and <name>.expect.jsonl,
// with one vector on each line. The files come from opendbc and cantools, and the values from cantools 43.0.0.
//
// canmatrix 0.9.5 agrees on every value that both programs give. It alone gives values for bits past the end
// of a frame, and for signals that it puts in the wrong message when an id lacks the extended flag.
func corpus(t *testing.T, pattern string) []string {
	t.Helper()
	folder := os.Getenv("FIELDBRIDGE_CORPUS")
	if folder == "" {
		t.Skip("FIELDBRIDGE_CORPUS names no folder; the comment on corpus describes it")
	}
	files, _ := filepath.Glob(filepath.Join(folder, pattern))
	if len(files) == 0 {
		t.Fatalf("%s holds no %s", folder, pattern)
	}
	return files
}

func contents(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func jsonLines[T any](t *testing.T, path string) (all []T) {
	t.Helper()
	for lines := json.NewDecoder(bytes.NewReader(contents(t, path))); lines.More(); {
		var one T
		if err := lines.Decode(&one); err != nil {
			t.Fatal(err)
		}
		all = append(all, one)
	}
	return all
}

func TestCorpusFiles(t *testing.T) {
	leftOut := regexp.MustCompile(`signal \S+ of \S+ is left out: `)
	var files, vectors, messages, skipped int
	for _, counts := range corpus(t, "dbc/*/*.counts.json") {
		stem := strings.TrimSuffix(counts, ".counts.json")
		t.Run(filepath.Base(stem), func(t *testing.T) {
			file, warnings := read(t, string(contents(t, stem+".dbc")))
			var got struct{ Messages, Signals int }
			for _, m := range slices.Concat(file.Messages, file.Skipped) {
				got.Messages++
				got.Signals += len(m.Signals)
			}
			got.Signals += len(leftOut.FindAllString(warnings, -1))
			if want := jsonLines[struct{ Messages, Signals int }](t, counts)[0]; got != want {
				t.Errorf("read %+v, want %+v", got, want)
			}
			if told := strings.Count(warnings, " is skipped: "); told != len(file.Skipped) {
				t.Errorf("%d messages are skipped, and %d warned of", len(file.Skipped), told)
			}
			for _, want := range jsonLines[vector](t, stem+".expect.jsonl") {
				data, _ := hex.DecodeString(want.Data)
				if want.Extended {
					want.ID |= canframe.Extended
				}
				want.check(t, file, want.ID, data)
				vectors++
			}
			files, messages, skipped = files+1, messages+got.Messages, skipped+len(file.Skipped)
		})
	}
	t.Logf("%d files, %d vectors, %d messages, %d of them skipped", files, vectors, messages, skipped)
}

func TestCorpusLogs(t *testing.T) {
	for _, each := range []struct {
		log, dbc string
		known    int
	}{
		{"logs/motec/can_sample", "logs/motec/sample_can_spec.dbc", 2303},
		{"logs/savvycan/candump", "dbc/opendbc/tesla_powertrain.dbc", 921},
	} {
		file, _ := read(t, string(contents(t, corpus(t, each.dbc)[0])))
		wanted, known := jsonLines[vector](t, corpus(t, each.log+".expect.jsonl")[0]), 0
		log := canframe.NewLogReader(bytes.NewReader(contents(t, corpus(t, each.log+".log")[0])))
		for record, err := log.Next(); !errors.Is(err, io.EOF); record, err = log.Next() {
			if err != nil {
				t.Fatal(err)
			}
			if name, _ := decode(t, file, record.Frame.ID, record.Frame.Payload()); name != "" {
				known++
			}
			if len(wanted) > 0 && wanted[0].Line == record.Line {
				wanted[0].check(t, file, record.Frame.ID, record.Frame.Payload())
				wanted = wanted[1:]
			}
		}
		if known != each.known || len(wanted) > 0 {
			t.Errorf("%s: %d frames are known, want %d; %d vectors were not met", each.log, known, each.known,
				len(wanted))
		}
	}
}

func (want vector) check(t *testing.T, file File, id canframe.ID, data []byte) {
	t.Helper()
	name, values := decode(t, file, id, data)
	if name != want.Message || len(values) != len(want.Signals) {
		t.Errorf("%s#%X is %q with %d signals, want %s with %d", id, data, name, len(values), want.Message,
			len(want.Signals))
		return
	}
	for signal, number := range want.Signals {
		got, present := values[signal]
		expected, _ := number.Float64()
		same := math.Abs(got.Float()-expected) <= 1e-9*math.Abs(expected)+1e-12
		if whole := !strings.ContainsAny(number.String(), ".e"); whole &&
			(got.Kind == core.KindInt || got.Kind == core.KindUint) {
			same = format(got) == number.String()
		}
		if !present || !same {
			t.Errorf("%s/%s of %X = %s, want %s", name, signal, data, format(got), number)
		}
	}
}

// read returns a file that must load, and its warnings.
func read(tb testing.TB, text string) (File, string) {
	tb.Helper()
	var problems core.Problems
	file := Read("t.dbc", []byte(text), &problems)
	if err := problems.Err(); err != nil {
		tb.Fatal(err)
	}
	return file, (&core.FileError{Problems: problems}).Error()
}

// decode returns the name of a frame's message, if it has one, and its finite published values.
func decode(tb testing.TB, file File, id canframe.ID, data []byte) (string, map[string]core.Value) {
	tb.Helper()
	decoder, err := cansignal.NewDecoder(file.Messages)
	if err != nil {
		tb.Fatal(err)
	}
	i, found := decoder.Find(id)
	if !found {
		return "", nil
	}
	values := map[string]core.Value{}
	for _, reading := range decoder.Decode(i, data) {
		variable := file.Messages[i].Signals[reading.Signal].Variable()
		if value := variable.Published(reading.Raw); !math.IsNaN(value.Float()) && !math.IsInf(value.Float(), 0) {
			values[variable.Name] = value
		}
	}
	return file.Messages[i].Name, values
}

func format(v core.Value) string {
	switch v.Kind {
	case core.KindInt:
		return strconv.FormatInt(int64(v.Bits), 10)
	case core.KindUint:
		return strconv.FormatUint(v.Bits, 10)
	default:
		return strconv.FormatFloat(v.Float(), 'g', -1, 64)
	}
}
