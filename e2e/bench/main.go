// Command bench measures the fieldbridge binary beside its baselines.
//
//	go run ./e2e/bench [ROW ...] [--runs N] [--time D] [--plot FILE] [--release FILE]
//
// A row is a function that makes one run: it starts brokers, devices and the
// gateway as the tests do, and records figures. The report gives each figure's
// median and range over the runs, and its verdict. It ends with a summary, which is
// the table in docs/operate/performance.md. That page also describes the methods.
// The exit status is 1 if a target was missed or a run failed.
package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
)

// A row is one experiment, with the number and the length of its runs.
type row struct {
	name    string
	runs    int
	length  time.Duration
	measure func(*run)
}

var rows = []row{
	{"modbus", 3, 20 * time.Second, measureModbus},
	{"collectd", 3, 4 * time.Second, measureCollectd},
	{"wire", 1, 8 * time.Second, measureWire},
	{"footprint", 3, 20 * time.Second, measureFootprint},
	{"small", 3, 10 * time.Second, measureSmall},
	{"idle", 3, 4 * time.Second, measureIdle},
	{"start", 7, time.Second, measureStart},
	{"growth", 3, 4 * time.Second, measureGrowth},
	{"lateness", 5, 30 * time.Second, measureLateness},
	{"allocations", 1, 3 * time.Minute, measureAllocations},
	{"latency", 5, 10 * time.Second, measureLatency},
	{"saturation", 3, 40 * time.Second, measureSaturation},
	{"mqtt", 5, 3 * time.Second, measureMQTT},
	{"mqtt5", 5, 3 * time.Second, measureMQTT5},
	{"nats", 7, 3 * time.Second, measureNATS},
	{"rtu", 3, 5 * time.Second, measureRTU},
	{"payload", 3, 4 * time.Second, measurePayload},
	{"decode", 5, time.Second, measureDecode},
	{"reload", 3, 20 * time.Second, measureReload},
	{"opcua", 3, 20 * time.Second, measureOPCUA},
}

type options struct {
	Rows []string      `arg:"" optional:"" enum:"${rows}" help:"The rows to measure, of ${rows}. Default: all."`
	Runs int           `help:"Runs of each row. Default: the row's own."`
	Time time.Duration `help:"The length of each measurement. Default: the row's own."`
	Plot string        `placeholder:"FILE" help:"Draw the lateness distributions as SVG."`
	DBC  string        `name:"dbc" and:"log" type:"existingfile" placeholder:"FILE" help:"With --log, one more case for decode."`
	Log  string        `and:"log" type:"existingfile" placeholder:"FILE" help:"A candump log, which is repeated to length."`

	OPCUANodes int `name:"opcua-nodes" default:"15000" help:"The busy nodes of the opcua row."`

	Release string `env:"FIELDBRIDGE_RELEASE_BINARY" type:"existingfile" placeholder:"FILE" help:"A build of release ${release}. Default: one built from the git history."`

	programs string // the folder of those that the benchmark builds
}

func main() {
	var o options
	var names string
	for _, row := range rows {
		names += "," + row.name
	}
	parsed := kong.Parse(&o, kong.Name("bench"), kong.Vars{"rows": names[1:], "release": releaseCommit},
		kong.Description("Measures $$FIELDBRIDGE_BINARY, or else a build of this tree, beside its baselines."))
	var err error
	o.programs, err = os.MkdirTemp("", "fieldbridge-bench")
	parsed.FatalIfErrorf(err)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	met := o.measure(ctx, os.Stdout)
	stop()
	gatewaytest.RemoveBinary()
	_ = os.RemoveAll(o.programs)
	if !met {
		os.Exit(1)
	}
}

// measure prints each row's figures as it ends and then the summary, and reports whether all went well.
func (o *options) measure(ctx context.Context, out io.Writer) (met bool) {
	_ = os.Setenv("CGO_ENABLED", "0") // as releases are built
	fmt.Fprintf(out, "%s\n\n%s", describeHost(), tableHead)
	met = true
	var summary strings.Builder
	for _, row := range rows {
		if ctx.Err() != nil || len(o.Rows) > 0 && !slices.Contains(o.Rows, row.name) {
			continue
		}
		results := &results{}
		for i := 0; i < cmp.Or(o.Runs, row.runs) && ctx.Err() == nil; i++ {
			s := &harness{ctx: ctx}
			s.execute(func() { row.measure(&run{TB: s, options: o, results: results, length: cmp.Or(o.Time, row.length)}) })
			if s.failure != "" {
				results.failures = append(results.failures, s.failure)
			}
		}
		met = results.print(out, row.name) && met
		results.summarize(&summary, row.name)
		if o.Plot != "" && len(results.curves) > 0 {
			if err := os.WriteFile(o.Plot, plot(results.curves), 0o644); err != nil {
				fmt.Fprintln(os.Stderr, "bench:", err)
				met = false
			}
		}
	}
	fmt.Fprintf(out, "\n%s%s", summaryHead, &summary)
	return met
}
