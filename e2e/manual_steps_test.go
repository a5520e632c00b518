package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A manualStep is one thing that a page tells its reader to do: edit plant.yaml, or type a command.
type manualStep struct {
	yaml, command string
	// shown has the lines that the page gives as the command's output.
	shown []string
}

// manualSteps returns every step of a page. It refuses whatever may be a command but would not be run.
//
// A yaml block is an edit. Each line of an sh block is a command. In a console block, a line that
// starts with "$ " is a command, and the lines below it are its output.
func manualSteps(page string) (steps []manualStep, err error) {
	for _, block := range manualBlock.FindAllStringSubmatch(page, -1) {
		language, text := block[1], block[2]
		switch {
		case language == "yaml":
			steps = append(steps, manualStep{yaml: text})
			continue
		case language == "sh", language == "console" && strings.HasPrefix(text, "$ "):
		default:
			return nil, fmt.Errorf("cannot run this block:\n%s", block[0])
		}
		for line := range strings.SplitSeq(strings.TrimSpace(text), "\n") {
			command, prompted := strings.CutPrefix(line, "$ ")
			if prompted || language == "sh" {
				steps = append(steps, manualStep{command: command})
			} else {
				last := &steps[len(steps)-1]
				last.shown = append(last.shown, line)
			}
		}
	}
	outsideBlocks := regexp.MustCompile("(?m)^(    |\t|~~~).*|```.*")
	prose := manualBlock.ReplaceAllString(page, "")
	if stray := outsideBlocks.FindString(prose); stray != "" {
		return nil, fmt.Errorf("cannot run code outside a plain fenced block: %s", stray)
	}
	for _, code := range manualCode.FindAllString(prose, -1) {
		if first, _, several := strings.Cut(code, " "); several && !strings.HasSuffix(first, ":") {
			return nil, fmt.Errorf("cannot run a command inside a sentence: %s", code)
		}
	}
	return steps, nil
}

// isShownIn reports whether output has every line that the page shows. Spacing, ages and
// measurements, which have a decimal point, may differ. "…" stands for any text.
func (s manualStep) isShownIn(output string) bool {
	varying := regexp.MustCompile(`\S+ ago|\d+\\\.\d+| +|…`)
	return !slices.ContainsFunc(s.shown, func(line string) bool {
		pattern := varying.ReplaceAllStringFunc(regexp.QuoteMeta(line), func(part string) string {
			switch {
			case part == "…":
				return ".*"
			case part[0] == ' ':
				return " +"
			case strings.HasSuffix(part, " ago"):
				return `\S+ ago`
			default:
				return `[\d.]+`
			}
		})
		return !regexp.MustCompile("(?m)^" + pattern + " *$").MatchString(output)
	})
}

func TestAPageCannotHideACommandFromItsTest(t *testing.T) {
	for _, page := range []string{
		"```bash\nls\n```", "```\nls\n```", "```console\nls\n```", "```sh title\nls\n```", "~~~\nls\n~~~",
		"Run:\n\n    ls\n", "Run `ls -l` now.",
	} {
		if steps, err := manualSteps(page); err == nil {
			t.Errorf("%q gave the steps %q", page, steps)
		}
	}
}

func TestOnlyMeasurementsMayDifferFromAShownOutput(t *testing.T) {
	step := manualStep{shown: []string{"a/b  2.5 V  good  1.5s ago", "limit: 200…"}}
	for output, want := range map[string]bool{
		"first\na/b 31 V good 80ms ago\nlimit: 200 V\n": true,
		"a/b 2.5 V stale 1.5s ago\nlimit: 200\n":        false,
		"a/b 2.5 V good 1.5s ago\nlimit: 300\n":         false,
		"a/b 2.5 V good 1.5s ago\n":                     false,
	} {
		if step.isShownIn(output) != want {
			t.Errorf("%q: want %v", output, want)
		}
	}
}
