package console

import (
	"slices"
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

func TestVariablesAreSortedAndNarrowedToABranch(t *testing.T) {
	r := newRig(t, core.Console{})
	r.publish(0, 42)
	r.publish(1, 7)
	for query, want := range map[string]string{
		"sort=name":                   "room/level room/note tank/level tank/valve",
		"sort=-name&offset=1&limit=2": "tank/level room/note",
		"sort=value":                  "tank/valve tank/level room/level room/note",
		"sort=-value":                 "tank/level tank/valve room/level room/note",
		"sort=quality":                "room/level room/note tank/level tank/valve",
		"sort=name&offset=9":          "",
		"bus=room":                    "room/level room/note",
		"device=tank&sort=value":      "tank/valve tank/level",
	} {
		var names []string
		for _, v := range next[api.Readings](t, r.lines("/api/variables?"+query)).Variables {
			names = append(names, v.Name)
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%s: %s; want %s", query, got, want)
		}
	}
	// These need the transports' own settings, which the summary lacks.
	r.expect(200, `"name":"room/note"`, "GET /api/variables?addresses=true", "")
	r.expect(200, "name: valve", "GET /api/config", "")
	r.expect(400, "sort is", "GET /api/variables?sort=size", "")
	r.expect(200, `{"name":"room","variables":2,"devices":[{"name":"room","variables":2}]}`, "GET /api/tree", "")
	r.expect(404, "no variable", "GET /api/history?path=tank", "")
	r.expect(400, "from 1 to 16", "GET /api/history", "")
	r.expect(200, `"tank/level",42,,"%",good`, "GET /api/history?path=tank/level&format=csv", "")
}

func TestNamesAreInTheOrderThatPeopleExpect(t *testing.T) {
	want := []string{"a", "B", "pump", "pump02", "pump2", "Pump3", "pump10", "pump10/a", "pump99999999999999999999"}
	got := slices.Clone(want)
	slices.Reverse(got)
	slices.SortFunc(got, compareNames)
	if !slices.Equal(got, want) {
		t.Error(got)
	}
}

func TestTextStaysTextInASpreadsheet(t *testing.T) {
	for text, want := range map[string]string{
		"": "", "plain": `"plain"`, "a,\"b\"\n": "\"a,\"\"b\"\"\n\"", "=1+1": `"'=1+1"`, "@x": `"'@x"`, "-5": `"'-5"`,
		"007": `"'007"`, "  =1": `"'  =1"`, "\t=1": "\"'\t=1\"", "'a": `"''a"`,
	} {
		if got := textCell(text); got != want {
			t.Errorf("%q: %s; want %s", text, got, want)
		}
	}
}

func TestEachUplinkThatPublishesAVariableGivesItsTopic(t *testing.T) {
	r := newRig(t, core.Console{})
	config := *r.config
	config.Broker = &core.Broker{MQTT: "off"}
	config.Uplinks = []*core.Uplink{
		{Name: "own", URL: "mqtt://127.0.0.1", Topic: "plant/{device}/v/{variable}"},
		{Name: "without", URL: "mqtt://127.0.0.1", Exclude: []string{"tank/*"}},
		{Name: "batch", URL: "nats://127.0.0.1", Format: "batch"},
		{Name: "scada", URL: "mqtt://127.0.0.1", Format: "sparkplug"},
	}
	want := []api.Topic{
		{Uplink: "embedded NATS", Topic: "fieldbridge.test.data.tank.level"},
		{Uplink: "own", Topic: "plant/tank/v/level"},
		{Uplink: "batch", Topic: "fieldbridge.test.batch"},
		{Uplink: "scada", Topic: "spBv1.0/fieldbridge/DDATA/test/tank"},
	}
	if got := topicsOf(&config, config.Variables[0]); !slices.Equal(got, want) {
		t.Error(got)
	}
}
