// Command bench measures the fieldbridge binary beside its baselines.
//
//	go run ./e2e/bench [ROW ...] [--runs N] [--time D] [--plot FILE]
//
// A row is a function that makes one run: it starts brokers, devices and the
// gateway as the tests do, and records figures. The report gives each figure's
// median and range over the runs, and its verdict. The exit status is 1 if a
// target was missed or a run failed. docs/operate/performance.md describes the methods.
package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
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
	{"lateness", 5, 30 * time.Second, measureLateness},
	{"allocations", 1, 10 * time.Minute, measureAllocations},
	{"latency", 5, 10 * time.Second, measureLatency},
	{"mqtt", 5, 3 * time.Second, measureMQTT},
	{"nats", 7, 3 * time.Second, measureNATS},
	{"saturation", 3, time.Minute, measureSaturation},
	{"modbus", 3, 20 * time.Second, measureModbus},
	{"small", 3, 10 * time.Second, measureSmall},
	{"footprint", 3, 20 * time.Second, measureFootprint},
	{"decode", 5, time.Second, measureDecode},
	{"payload", 3, 4 * time.Second, measurePayload},
	{"idle", 3, 4 * time.Second, measureIdle},
	{"growth", 3, 4 * time.Second, measureGrowth},
	{"reload", 3, 20 * time.Second, measureReload},
	{"opcua", 3, 30 * time.Second, measureOPCUA},
}

type options struct {
	Rows []string      `arg:"" optional:"" enum:"${rows}" help:"The rows to measure, of ${rows}. Default: all."`
	Runs int           `help:"Runs of each row. Default: the row's own."`
	Time time.Duration `help:"The length of each measurement. Default: the row's own."`
	Plot string        `placeholder:"FILE" help:"Draw the lateness distributions as SVG."`
	DBC  string        `name:"dbc" and:"log" type:"existingfile" placeholder:"FILE" help:"With --log, one more case for decode."`
	Log  string        `and:"log" type:"existingfile" placeholder:"FILE" help:"A candump log, which is repeated to length."`

	OPCUANodes int `name:"opcua-nodes" default:"15000" help:"The busy nodes of the opcua row."`
}

func main() {
	var o options
	var names string
	for _, row := range rows {
		names += "," + row.name
	}
	kong.Parse(&o, kong.Name("bench"), kong.Vars{"rows": names[1:]},
		kong.Description("Measures $$FIELDBRIDGE_BINARY, or else a build of this tree, beside its baselines."))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	met := o.measure(ctx, os.Stdout)
	stop()
	gatewaytest.RemoveBinary()
	if !met {
		os.Exit(1)
	}
}

// measure prints each row's figures as it ends, and reports whether all went well.
func (o *options) measure(ctx context.Context, out io.Writer) (met bool) {
	_ = os.Setenv("CGO_ENABLED", "0") // as releases are built
	fmt.Fprintf(out, "%s\n\n%s", describeHost(), tableHead)
	met = true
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
		if o.Plot != "" && len(results.curves) > 0 {
			if err := os.WriteFile(o.Plot, plot(results.curves), 0o644); err != nil {
				fmt.Fprintln(os.Stderr, "bench:", err)
				met = false
			}
		}
	}
	return met
}
