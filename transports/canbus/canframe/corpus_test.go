package canframe

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// TestCorpusRecordings compares third-party recordings with what python-can reads from them.
// The folder that FIELDBRIDGE_CORPUS names holds each recording as recordings/NAME, and its reference
// log as recordings/NAME.candump. The reference for SavvyCAN's CSV is not python-can's, which cannot read it.
func TestCorpusRecordings(t *testing.T) {
	folder := os.Getenv("FIELDBRIDGE_CORPUS")
	if folder == "" {
		t.Skip("FIELDBRIDGE_CORPUS names no folder; the comment on this test describes it")
	}
	references, _ := filepath.Glob(filepath.Join(folder, "recordings", "*.candump"))
	if len(references) == 0 {
		t.Fatalf("%s holds no recordings/*.candump", folder)
	}
	frames := 0
	for _, reference := range references {
		// python-can writes an id of 7 digits for a frame that lacks the 29-bit flag and needs it.
		want := corpusRecords(t, strings.ReplaceAll(fileText(t, reference), " 4444444#", " 04444444#"))
		recording := fileText(t, strings.TrimSuffix(reference, ".candump"))
		for _, got := range [][]string{corpusRecords(t, recording), corpusRecords(t, gzippedOnce(recording))} {
			if len(got) != len(want) {
				t.Fatalf("%s: %d frames, want %d", reference, len(got), len(want))
			}
			for i := range want {
				if got[i] != want[i] {
					t.Fatalf("%s: frame %d is %s, want %s", reference, i+1, got[i], want[i])
				}
			}
		}
		frames += len(want)
	}
	t.Logf("%d files, %d frames", len(references), frames)
}

func gzippedOnce(file string) string {
	if strings.HasPrefix(file, gzipMagic) {
		return file
	}
	return gzipped(file)
}

func fileText(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// corpusRecords describes each frame as far as python-can's log does:
// to a microsecond, and without the length that a remote frame asks for.
func corpusRecords(t *testing.T, file string) (records []string) {
	t.Helper()
	for r := NewLogReader(strings.NewReader(file)); ; {
		record, err := r.Next()
		if errors.Is(err, io.EOF) {
			return records
		}
		if err != nil {
			t.Fatalf("%v, in %.40q", err, file)
		}
		if record.Frame.Remote {
			record.Frame.Length = 0
		}
		records = append(records,
			fmt.Sprintf("%d %s %s", roundToMicroseconds(record.Time), record.Interface, &record.Frame))
	}
}
