package demo

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

// shown lists the table's columns: variables of four buses, a follower, and a computed value and alarm.
var shown = []string{
	"tank/pressure", "inverter/Status/Speed", "ups/voltage", "room1/temperature", "tank/ambient",
	"line/apparent_power", "line/crate_full",
}

// Show prints how to reach the demo whose configuration is at config, and then a few values every
// two seconds, until ctx ends. It gets them from the broker, as any subscriber would.
func Show(ctx context.Context, out io.Writer, addresses Addresses, config string) error {
	broker, err := nats.Connect("nats://"+addresses.NATS,
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond))
	if err != nil {
		return err
	}
	defer broker.Close()
	var values latestValues
	if _, err := broker.Subscribe(dataSubjects+">", values.update); err != nil {
		return err
	}
	for rows, wait := 0, 200*time.Millisecond; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(wait):
		}
		latest := values.read()
		if len(latest) == 0 {
			continue
		}
		if rows == 0 {
			introduce(out, addresses, config)
		}
		const rowsOnAPage = 20
		if rows%rowsOnAPage == 0 {
			printRow(out, func(path string) string { return path })
		}
		printRow(out, func(path string) string { return cmp.Or(latest[path], "-") })
		rows, wait = rows+1, 2*time.Second
	}
}

func printRow(out io.Writer, cell func(path string) string) {
	var row strings.Builder
	for _, path := range shown {
		fmt.Fprintf(&row, "  %*s", max(len(path), len("000.0 kPa stale")), cell(path))
	}
	fmt.Fprintln(out, row.String())
}

const dataSubjects = "fieldbridge.demo.data."

// latestValues holds each variable's latest sample, ready to print.
type latestValues struct {
	mutex  sync.Mutex
	latest map[string]string
}

func (b *latestValues) update(message *nats.Msg) {
	var sample struct {
		Value         json.RawMessage
		Unit, Quality string
	}
	if json.Unmarshal(message.Data, &sample) != nil {
		return
	}
	text := strings.TrimSpace(strings.TrimPrefix(string(sample.Value), "null") + " " + sample.Unit)
	if sample.Quality != "good" {
		text += " " + sample.Quality
	}
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if b.latest == nil {
		b.latest = map[string]string{}
	}
	b.latest[strings.ReplaceAll(strings.TrimPrefix(message.Subject, dataSubjects), ".", "/")] = text
}

func (b *latestValues) read() map[string]string {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return maps.Clone(b.latest)
}
