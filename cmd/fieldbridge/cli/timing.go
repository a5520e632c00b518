package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/netspec"
	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/timingreport"
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/mapping"
)

type timingCommands struct {
	Check   checkCommand   `cmd:"" help:"Validate a configuration and prove its timing. Opens no device."`
	Analyze analyzeCommand `cmd:"" help:"Bound the response times of a CAN, WorldFIP, P-NET or PROFIBUS network on paper."`
}

// reportFlags choose the forms of a timing report.
type reportFlags struct {
	JSON bool   `help:"Write JSON instead of a table."`
	SVG  string `placeholder:"FILE" help:"Also draw the macrocycle in this file; - draws it on standard output instead of the table."`
}

type checkCommand struct {
	Config string      `arg:"" help:"The configuration file."`
	Report reportFlags `embed:""`
	Only   []string    `placeholder:"NAME" help:"Show only these buses or devices. The verdict still covers all."`
	Export string      `placeholder:"FILE" help:"Write the static CAN schedules for the other nodes to this file, as JSON; - writes them on standard output instead of the table."`
}

const standardOutput = "-"

func (*checkCommand) Help() string {
	return `Gives each variable's worst latency and jitter beside its deadline, and after a
"no", what to change. The verdict is one of these:

	yes         Each update arrives in time, even under the worst load.
	not proved  The file can be used, but some traffic has no known rate, so times are not guaranteed.
	no          An update can be late, or a command can find no time.

The exit status is 1 for a "no", and 2 for a bad file.

Example:

	fieldbridge check plant.yaml --svg schedule.svg`
}

func (c *checkCommand) Run(std streams, types mapping.Types) error {
	if c.Export == standardOutput && (c.Report.JSON || c.Report.SVG == standardOutput) {
		return usageError{errors.New("--export - needs standard output for itself; give it a file")}
	}
	config, err := types.Load(c.Config, nil)
	if err != nil {
		return err
	}
	findings := timingreport.Of(config)
	findings.Only = c.Only
	for _, name := range c.Only {
		if !findings.Has(name) {
			return usageError{fmt.Errorf("--only %q: no bus or channel has that name", name)}
		}
	}
	for _, warning := range findings.Warnings {
		fmt.Fprintln(std.err, warning)
	}
	if c.Export == "" {
		return c.Report.write(findings, std)
	}
	exportErr := c.export(config, std)
	if c.Export == standardOutput {
		std.out = std.err
	}
	if err := c.Report.write(findings, std); exportErr == nil {
		return err
	}
	return exportErr
}

func (c *checkCommand) export(config *core.Config, std streams) error {
	var schedules []json.RawMessage
	for _, plan := range config.Buses {
		if plan.Export == nil {
			continue
		}
		schedule, err := plan.Export()
		if err != nil {
			return fmt.Errorf("cannot export bus %s: %w", plan.Bus.Name, err)
		}
		schedules = append(schedules, schedule)
	}
	if len(schedules) == 0 {
		return usageError{errors.New("nothing to export: no CAN bus in the file has a schedule")}
	}
	text, err := json.MarshalIndent(map[string][]json.RawMessage{"buses": schedules}, "", "  ")
	if err != nil {
		return err
	}
	return writeOutput(c.Export, append(text, '\n'), std)
}

type analyzeCommand struct {
	Network string      `arg:"" help:"The network's description."`
	Report  reportFlags `embed:""`
}

func (*analyzeCommand) Help() string {
	return `NETWORK is a YAML file whose type is can, worldfip, pnet, profibus or tasks.
docs/operate/timing.md lists the keys, and examples/networks has a file of each type.
The exit status is 1 if a deadline can be missed, and 2 for a bad file.

Example:

	fieldbridge analyze examples/networks/profibus.yaml`
}

func (c *analyzeCommand) Run(std streams) error {
	described, err := netspec.Load(c.Network)
	if err != nil {
		return err
	}
	bus := timingreport.Bus{Name: described.Name, Type: described.Type, Proofs: []timing.Proof{described.Prove()}}
	findings := &timingreport.Report{Name: described.Name, Buses: []timingreport.Bus{bus}}
	for _, warning := range described.Warnings {
		fmt.Fprintln(std.err, warning)
		findings.Warnings = append(findings.Warnings, warning.String())
	}
	return c.Report.write(findings, std)
}

// write gives the report in the forms asked for, and fails if its verdict is no.
func (f reportFlags) write(findings *timingreport.Report, std streams) error {
	var err error
	switch {
	case f.SVG == standardOutput && f.JSON:
		return usageError{errors.New("--svg - needs standard output for itself; give it a file")}
	case f.JSON:
		err = findings.WriteJSON(std.out)
	case f.SVG != standardOutput:
		err = findings.WriteText(std.out)
	}
	if err == nil && f.SVG != "" {
		err = writeOutput(f.SVG, findings.SVG(), std)
	}
	if err == nil && findings.Verdict() == api.VerdictNo {
		return errReported
	}
	return err
}

func writeOutput(name string, data []byte, std streams) error {
	if name == standardOutput {
		_, err := std.out.Write(data)
		return err
	}
	return os.WriteFile(name, data, 0o666)
}
