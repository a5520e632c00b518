package view

import (
	"bytes"
	"testing"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

func TestTheCatalogIsWhatEncodingJSONMakesOfIt(t *testing.T) {
	variables := []*core.Variable{
		{Path: "a/b", Type: core.Uint16, Label: `<"variables":[>`, Texts: map[int64]string{1: "On"}},
		{Path: "a/c", Type: core.Float32, Unit: "°C"},
	}
	for count := range len(variables) + 1 {
		config := &core.Config{Name: "g", Label: `"variables":[]`, Variables: variables[:count]}
		want := api.Catalog{Name: config.Name, Label: config.Label, Variables: []api.Variable{}, Methods: []api.Method{}}
		for _, v := range config.Variables {
			want.Variables = append(want.Variables, Describe(v))
		}
		if got := catalogOf(config); !bytes.Equal(got, mustMarshal(want)) {
			t.Errorf("got %s, want %s", got, mustMarshal(want))
		}
	}
}
