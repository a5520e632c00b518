package decode

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/cmd/fieldbridge/internal/display"
	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/cansignal"
)

const (
	maxBadLinesShown = 10
	maxUnknownShown  = 8
	progressEvery    = 200 * time.Millisecond
)

// notes writes what is meant for a person: warnings, progress and the closing summary.
type notes struct {
	to       io.Writer
	name     string
	badLines int64
	messages []cansignal.Message

	interfaces []string
	others     int64 // frames of the interfaces that were not chosen

	progress  bool
	size      int64 // of the log, if it is a regular file
	lastShown time.Time
}

func newNotes(job Job) *notes {
	n := &notes{to: job.Notes, name: job.Name, messages: job.Messages}
	// On one terminal with the results, progress would only break their lines.
	n.progress = display.IsTerminal(job.Notes) && !display.IsTerminal(job.Out)
	if file, ok := job.Log.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			n.size = info.Size()
		}
	}
	return n
}

// take warns of a batch's bad lines, and shows the progress.
func (n *notes) take(b *batch, decoded int64) {
	n.interfaces, n.others = b.names, b.others
	for _, bad := range b.bad {
		n.badLines++
		if n.badLines <= maxBadLinesShown {
			n.say(core.Problem{At: core.Origin{File: n.name, Line: bad.Line}, Cause: bad.Cause,
				Warning: true}.String() + "\n")
		}
	}
	if !n.progress || time.Since(n.lastShown) < progressEvery {
		return
	}
	n.lastShown = time.Now()
	done := fmt.Sprintf("%.1f MB", float64(b.read)/(1<<20))
	if n.size > 0 {
		done = fmt.Sprintf("%d%%", min(100, 100*b.read/n.size))
	}
	n.say(fmt.Sprintf("%s read, %d frames decoded", done, decoded))
}

// say writes text, first erasing the progress line if one is shown.
func (n *notes) say(text string) {
	if n.progress {
		text = "\r\x1b[K" + text
	}
	fmt.Fprint(n.to, text)
}

func (n *notes) summarise(c *counts) {
	summary := fmt.Sprintf("%d frames decoded, %d with unknown ids, %d bad lines", c.decoded, c.unknown, n.badLines)
	for _, rare := range []struct {
		count int64
		what  string
	}{
		{n.others, "from other interfaces"},
		{c.special, "remote or error frames"},
		{c.parts, "parts of longer messages"},
		{c.dropped, "damaged transfers"},
		{c.invalid, "values listed as invalid"},
		{c.short, "frames shorter than their message"},
		{c.notFinite, "values left out as NaN or infinite"},
	} {
		if rare.count > 0 {
			summary += fmt.Sprintf(", %d %s", rare.count, rare.what)
		}
	}
	if c.unknown > 0 {
		summary += "\nunknown ids: " + commonest(c.unknownIDs)
	}
	if count := n.matchingByGroup(c.unknownIDs); count > 0 {
		summary += fmt.Sprintf("\n%d of those frames match a message by parameter group; "+
			"if this is a J1939 bus, add --j1939", count)
	}
	if len(n.interfaces) > 1 && n.others == 0 {
		summary += "\nthe log has several interfaces (" + listNames(n.interfaces) + "); --interface chooses one"
	}
	n.say(summary + "\n")
}

// matchingByGroup counts the frames with unknown ids that would be known if every message were J1939.
func (n *notes) matchingByGroup(unknown map[canframe.ID]int64) (frames int64) {
	if len(unknown) == 0 {
		return 0
	}
	var groups []cansignal.Message
	for _, m := range n.messages {
		m.J1939, m.Signals = true, nil
		groups = append(groups, m)
	}
	decoder, err := cansignal.NewDecoder(groups)
	if err != nil {
		return 0
	}
	for id, count := range unknown {
		if _, found := decoder.Find(id); found {
			frames += count
		}
	}
	return frames
}

// commonest lists the most frequent ids, in hex as candump writes them.
func commonest(counts map[canframe.ID]int64) string {
	ids := slices.SortedFunc(maps.Keys(counts), func(a, b canframe.ID) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
	var list []string
	for _, id := range ids[:min(len(ids), maxUnknownShown)] {
		list = append(list, fmt.Sprintf("%s (%d)", id, counts[id]))
	}
	if others := len(ids) - len(list); len(ids) == maxUnknownIDs {
		list = append(list, fmt.Sprintf("and at least %d more", others))
	} else if others > 0 {
		list = append(list, fmt.Sprintf("and %d more", others))
	}
	return strings.Join(list, ", ")
}
