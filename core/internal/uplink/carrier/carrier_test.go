package carrier_test

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/carrier"
	st "github.com/fieldbridge/fieldbridge/core/internal/uplink/sessiontest"
)

// Properties meet the same cases in every run, unless -rapid.seed says otherwise.
func init() { _ = flag.Set("rapid.seed", "1") }

func newRoute(settings core.Uplink) (*carrier.Route, *st.Gateway) {
	gateway := new(st.Gateway)
	return carrier.NewRoute(&core.Config{Name: "line1", Root: "site/a"}, &settings, "test", gateway, gateway.Logger()), gateway
}

func TestEncodingAllocatesNothing(t *testing.T) {
	for format, want := range map[string]string{"json": "site.a.line1.data.room.t", "batch": "site.a.line1.batch"} {
		route, _ := newRoute(core.Uplink{Format: format})
		encoder, samples := route.NewEncoder(route.Topics("."), 1<<20), st.Samples("room/t", 1, 100)
		var topic string
		var arena []byte
		var emit carrier.Emit = func(got string, _ []byte, _ *sample.Sample) error {
			topic = got
			return nil
		}
		if allocations := testing.AllocsPerRun(10, func() { arena = arena[:0]; _ = encoder.Encode(&arena, samples, emit) }); allocations > 0 || topic != want {
			t.Errorf("%v allocations for %s", allocations, topic)
		}
	}
}

func TestCatalogPagesFitAndLoseNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		route, gateway := newRoute(core.Uplink{})
		gateway.Variables = rapid.IntRange(0, 60).Draw(t, "variables")
		limit := rapid.IntRange(400, 4000).Draw(t, "limit")
		entries := 0
		for _, page := range route.CatalogPages(limit) {
			var catalog struct{ Variables, Methods []json.RawMessage }
			if err := json.Unmarshal(page, &catalog); err != nil || len(page) > limit {
				t.Fatalf("%v: %d bytes: %s", err, len(page), page)
			}
			entries += len(catalog.Variables) + len(catalog.Methods)
		}
		if entries != gateway.Variables+1 {
			t.Fatalf("%d entries", entries)
		}
	})
}

func TestCatalogSaysWhatItOmits(t *testing.T) {
	route, gateway := newRoute(core.Uplink{})
	gateway.Variables = 3
	st.WantText(t, route.CatalogPages(200)[0], `"omitted":3`, "pump/reset")
}

func TestLargeResultKeepsItsOutcome(t *testing.T) {
	result := carrier.FitResult([]byte(`{"id":7,"status":"ok","value":"`+strings.Repeat("x", 2000)+`"}`), 1024)
	st.WantText(t, result, `{"id":7,"status":"ok","reason":"the full result is too large`)
}

func TestDeskIsBoundedAndRefusesWhatWaited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		route, gateway := newRoute(core.Uplink{Commands: true})
		for range 40_000 {
			route.Desk.Take(uplink.Request{})
		}
		time.Sleep(time.Minute)
		life := carrier.NewLife()
		defer life.End()
		route.Desk.Serve(life, func(ctx context.Context, _ []carrier.Result) error {
			<-ctx.Done()
			return ctx.Err()
		})
		synctest.Wait()
		if requests := gateway.Requests(); len(requests) != 4096 || !strings.Contains(requests[0].Refusal, "too long") {
			t.Errorf("%d commands were started with no result confirmed; the first is %+v", len(requests), requests[0])
		}
		if lines := strings.Count(gateway.Log(), "dropped without running"); lines == 0 || lines > 10 {
			t.Errorf("%d lines about the overflow", lines)
		}
	})
}

// connect serves the desk for one connection, which fails on the first result that breaks it.
func connect(route *carrier.Route, breaks func(carrier.Result) bool) (confirmed []string) {
	life := carrier.NewLife()
	route.Desk.Serve(life, func(_ context.Context, results []carrier.Result) error {
		if slices.ContainsFunc(results, breaks) {
			return errors.New("lost")
		}
		for _, result := range results {
			confirmed = append(confirmed, result.Topic)
		}
		return nil
	})
	synctest.Wait()
	life.End()
	return confirmed
}

// deskWith returns a route whose desk holds a result for each of the topics.
func deskWith(topics ...string) (*carrier.Route, *st.Gateway) {
	route, gateway := newRoute(core.Uplink{})
	var answers []func([]byte)
	gateway.Answer = func(answer func([]byte)) { answers = append(answers, answer) }
	for _, topic := range topics {
		route.Desk.Take(uplink.Request{ResultTopic: topic})
	}
	connect(route, nil)
	for _, answer := range answers {
		answer(nil)
	}
	return route, gateway
}

func TestResultsOutlastAFlappingLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		want := []string{"a", "b", "c", "d"}
		route, _ := deskWith(want...)
		for range 19 {
			connect(route, func(carrier.Result) bool { return true })
		}
		sound := func(carrier.Result) bool { return false }
		if got := append(connect(route, sound), connect(route, sound)...); !slices.Equal(got, want) {
			t.Errorf("the results are %v", got)
		}
	})
}

func TestResultThatBreaksEveryConnectionIsGivenUpAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		route, gateway := deskWith("a", "b", "forbidden", "c", "forbidden", "d")
		var got []string
		for range 25 {
			got = append(got, connect(route, func(r carrier.Result) bool { return r.Topic == "forbidden" })...)
		}
		if !slices.Equal(got, []string{"a", "b", "c", "d"}) {
			t.Errorf("the results are %v", got)
		}
		st.WantText(t, gateway.Log(), `"topic":"forbidden","results":2`, "gave up")
	})
}

func TestBrokersWordsAreScrubbed(t *testing.T) {
	route, _ := newRoute(core.Uplink{URL: "ws://gw:hunter2@localhost/a-key?token=abcdef"})
	access, err := route.Access()
	if err != nil {
		t.Fatal(err)
	}
	got := access.Explain(errors.New("bad hunter2\x1b[2J for token=abcdef")).Error()
	if want := "ws://localhost:80: bad *** [2J for ***"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
