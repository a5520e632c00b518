package console

import (
	"bufio"
	"fmt"
	"strconv"
	"strings"
)

// An exposition writes Prometheus's text format as it goes. The usual library
// gathers every series in memory first, and would be loaded into all three processes.
type exposition struct {
	out  *bufio.Writer
	name string // of the family being written
}

// The types of family.
const (
	gauge     = "gauge"
	counter   = "counter"
	histogram = "histogram"
)

var (
	helpEscaper  = strings.NewReplacer(`\`, `\\`, "\n", `\n`)
	labelEscaper = strings.NewReplacer(`\`, `\\`, "\n", `\n`, `"`, `\"`)
)

// family starts the series of one name, which must all follow it.
func (e *exposition) family(name, kind, help string) {
	e.name = "fieldbridge_" + name
	fmt.Fprintf(e.out, "# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n", e.name, helpEscaper.Replace(help), kind)
}

// series writes a value of the present family. Labels are names and values by turns.
func (e *exposition) series(value float64, labels ...string) { e.part("", value, labels...) }

// part is series for the suffixed names of a histogram.
func (e *exposition) part(suffix string, value float64, labels ...string) {
	line := append(append(e.out.AvailableBuffer(), e.name...), suffix...)
	for i, separator := 0, byte('{'); i < len(labels); i, separator = i+2, ',' {
		line = append(append(append(line, separator), labels[i]...), `="`...)
		line = append(append(line, labelEscaper.Replace(labels[i+1])...), '"')
	}
	if len(labels) > 0 {
		line = append(line, '}')
	}
	line = strconv.AppendFloat(append(line, ' '), value, 'f', -1, 64)
	_, _ = e.out.Write(append(line, '\n')) // a client that has left needs no more
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
