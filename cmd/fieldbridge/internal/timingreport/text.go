package timingreport

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/fieldbridge/fieldbridge/core/timing"
	"github.com/fieldbridge/fieldbridge/core/timing/timeline"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// WriteText writes a section for each channel, and the verdict last.
func (r *Report) WriteText(to io.Writer) error {
	w := bufio.NewWriter(to)
	drawn := 0
	for _, c := range r.shown() {
		fmt.Fprintf(w, "%s: %s\n", printable(c.title()), c.summary())
		writeFacts(w, c.Facts)
		writeBounds(w, c.Proof)
		if c.Timeline != nil {
			drawn++
			if drawn <= maxDrawn {
				writeLines(w, "", timeline.Text(c.Timeline))
			}
		}
		writeLines(w, "Not proved: ", c.Void)
		writeLines(w, "Advice: ", c.Advice)
		fmt.Fprintln(w)
	}
	for _, b := range r.Buses {
		if b.Source && (len(r.Only) == 0 || slices.Contains(r.Only, b.Name)) {
			fmt.Fprintf(w, "%s (%s): no timing proof. It is a source: it runs as an ordinary program, with no deadlines.\n\n",
				printable(b.Name), printable(b.Type))
		}
	}
	if drawn > maxDrawn {
		fmt.Fprintln(w, timelinesLeftOut(drawn))
	}
	if names := r.Disabled.DisabledBuses; len(names) > 0 {
		fmt.Fprintf(w, "Disabled buses, which are checked but not run: %s.\n", firstNames(names))
	}
	if names := r.Disabled.DisabledDevices; len(names) > 0 {
		fmt.Fprintf(w, "Disabled devices, which are checked but not run: %s.\n", firstNames(names))
	}
	for _, line := range r.conclusion() {
		fmt.Fprintln(w, printable(line))
	}
	return w.Flush()
}

func writeLines(w io.Writer, prefix string, lines []string) {
	if len(lines) > 0 {
		fmt.Fprintln(w)
	}
	for _, line := range lines {
		fmt.Fprintf(w, "  %s%s\n", prefix, printable(line))
	}
}

func writeFacts(w io.Writer, facts []timing.Fact) {
	width := 0
	for _, fact := range facts {
		width = max(width, utf8.RuneCountInString(fact.Name))
	}
	for _, fact := range facts {
		fmt.Fprintf(w, "  %-*s  %s\n", width, printable(fact.Name), printable(fact.Value))
	}
}

func writeBounds(w io.Writer, p *timing.Proof) {
	if len(p.Bounds) == 0 {
		return
	}
	width := len("name")
	for _, b := range p.Bounds {
		width = max(width, utf8.RuneCountInString(b.Name))
	}
	const format = "  %-*s %12s %12s %12s %12s  %s\n"
	fmt.Fprintf(w, "\n"+format, width, "name", "period ms", "deadline ms", "latency ms", "jitter ms", "verdict")
	for _, b := range p.Bounds {
		verdict := "ok"
		switch {
		case b.Latency == timing.Unbounded:
			verdict = "NO BOUND"
		case !b.Met():
			verdict = "LATE"
		case len(p.Void) > 0:
			verdict = "ok, not proved"
		}
		fmt.Fprintf(w, format, width, printable(b.Name), milliseconds(b.Period),
			milliseconds(b.Deadline), milliseconds(b.Latency), milliseconds(b.Jitter), verdict)
	}
}

// milliseconds rounds up, so that the printed time is still an upper bound.
func milliseconds(d time.Duration) string {
	if d == timing.Unbounded {
		return "-"
	}
	us := d.Microseconds()
	if d%time.Microsecond > 0 {
		us++
	}
	return fmt.Sprintf("%d.%03d", us/1000, us%1000)
}

// What each verdict means for the plant. The verdict that JSON calls void is "not proved" here,
// because readers take "void" to mean that their file is invalid.
const (
	meaningOfYes       = "Even under the worst load, each update arrives in time, unless a device or a link fails."
	meaningOfNotProved = "The file is valid and can be used. No update is known to be late, but update times are not " +
		"guaranteed until you supply what the lines marked \"Not proved\" ask for."
	meaningOfNo = "The file is valid, but under the worst load an update can be late or a command can find no time on"
)

func (r *Report) conclusion() []string {
	var names [api.VerdictNo + 1][]string
	var sources []string
	for _, b := range r.Buses {
		if b.Source {
			sources = append(sources, b.Name)
		}
		for i := range b.Proofs {
			verdict := b.verdictOn(&b.Proofs[i])
			names[verdict] = append(names[verdict], channel{b, &b.Proofs[i]}.path())
		}
	}
	worst := r.Verdict()
	switch {
	case len(r.Buses) == 0:
		return []string{"Verdict: the file is valid. Every bus is disabled, so there is no timing proof."}
	case len(sources) > 0 && len(sources) == len(r.Buses):
		return []string{"Verdict: the file is valid. Every bus is a source, so there is no timing proof."}
	case worst == api.VerdictYes && len(sources) > 0:
		return []string{
			"Verdict: yes. Every deadline of the real-time buses is met. " + meaningOfYes +
				" No timing proof: " + firstNames(sources) + ".",
		}
	case worst == api.VerdictYes:
		return []string{"Verdict: yes. Every deadline is met. " + meaningOfYes}
	}
	var lines []string
	if len(names[api.VerdictYes]) > 0 {
		lines = append(lines, "Proved: "+firstNames(names[api.VerdictYes])+".")
	}
	if len(names[api.VerdictVoid]) > 0 {
		lines = append(lines, "Not proved: "+firstNames(names[api.VerdictVoid])+".")
	}
	if worst == api.VerdictVoid {
		return append(lines, "Verdict: not proved. "+meaningOfNotProved)
	}
	return append(lines, "Verdict: NO. "+meaningOfNo+": "+firstNames(names[api.VerdictNo])+".")
}

func firstNames(names []string) string {
	const most = 8
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}

// printable keeps text from a user's file from commanding the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return utf8.RuneError
		}
		return r
	}, text)
}
