package core

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// An Origin is the place in a user's file where a group of settings stands.
type Origin struct {
	File string
	Line int
	// Keys has each key that the user gave, with how many lines below Line it stands.
	// Groups may share the map.
	Keys map[string]int
	// Columns is set if the group is a row of a tag list. It has the letters of each key's column.
	Columns map[string]string
}

// chosenColumn is the one key in the Columns of an Origin that Key has returned.
const chosenColumn = ""

// Key returns the place of one key of the group, or of the group if the key is absent.
func (o Origin) Key(key string) Origin {
	at := Origin{File: o.File, Line: o.Line + o.Keys[key]}
	if letters := o.Columns[key]; letters != "" {
		at.Columns = map[string]string{chosenColumn: letters}
	}
	return at
}

// has reports whether the user gave any of the keys in this group.
func (o Origin) has(keys ...string) bool {
	return slices.ContainsFunc(keys, func(key string) bool {
		_, given := o.Keys[key]
		return given
	})
}

func (o Origin) String() string {
	if o.Line == 0 {
		return o.File
	}
	return fmt.Sprintf("%s:%d", o.File, o.Line)
}

// A Problem is a mistake in a user's file, or a warning about it.
type Problem struct {
	At      Origin
	Cause   string
	Warning bool
}

func (p Problem) String() string {
	cause := p.Cause
	if letters := p.At.Columns[chosenColumn]; letters != "" {
		cause = "column " + letters + ": " + cause
	}
	if p.Warning {
		return fmt.Sprintf("%s: warning: %s", p.At, cause)
	}
	return fmt.Sprintf("%s: %s", p.At, cause)
}

// Problems collects findings, so that a user sees all of them at once.
type Problems []Problem

// Errorf adds a mistake that stops the gateway from starting.
func (p *Problems) Errorf(at Origin, format string, args ...any) {
	*p = append(*p, Problem{At: at, Cause: fmt.Sprintf(format, args...)})
}

// Warnf adds a warning, with which the gateway still starts.
func (p *Problems) Warnf(at Origin, format string, args ...any) {
	*p = append(*p, Problem{At: at, Cause: fmt.Sprintf(format, args...), Warning: true})
}

// Err returns a *FileError if any of the problems is more than a warning.
func (p *Problems) Err() error {
	if !slices.ContainsFunc(*p, func(problem Problem) bool { return !problem.Warning }) {
		return nil
	}
	sorted := slices.Clone(*p)
	slices.SortStableFunc(sorted, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.At.File, b.At.File), cmp.Compare(a.At.Line, b.At.Line))
	})
	return &FileError{Problems: sorted}
}

// A FileError lists everything that is wrong with a user's files, a line each.
type FileError struct {
	Problems Problems
}

func (e *FileError) Error() string {
	lines := make([]string, len(e.Problems))
	for i, problem := range e.Problems {
		lines[i] = problem.String()
	}
	return strings.Join(lines, "\n")
}
