// Package computed makes variables from other variables: a product of two readings, the peak of a
// minute, or an alarm. It is a [core.Source] whose devices are only groups of such variables.
//
// A variable names its inputs, which may be on any bus, and has an expression in the language of
// expr-lang/expr. The gateway passes this package every reading of those inputs, a frame at a time,
// whether or not the reading was published. Each frame leads to one evaluation of the variables that
// depend on it, inputs before their results. A result takes the quality of its worst input.
//
// The results of another computed bus arrive as frames of their own. Readings that come while the bus
// restarts are computed afterwards, except where another input of the same expression is not known again yet.
// A reload of an input's bus restarts the computed bus only if the input's stale_after changes, or it
// changes between number, bool and string.
//
// An evaluation's value is published as it is, or goes through one of two further stages. A window
// reduces many values to one. An alarm applies delays and a latch to a bool.
//
// All of this is a state machine, the calculator, which is given readings and their times and has no
// clock of its own. It keeps its alarms and open windows in shared memory, for the calculator that runs after
// a reload or the death of the process. Latches are also kept in <state_dir>/computed/<bus>.json, as
// {"version":1,"latched":["line/overheat"]}. docs/use/computed.md describes the settings.
package computed
