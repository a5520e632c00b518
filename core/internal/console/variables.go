package console

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/console/configtext"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	"github.com/fieldbridge/fieldbridge/core/internal/view"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

// A filter is the query of /api/variables, but for its paths.
type filter struct {
	search        *search
	quality       string
	writable      bool
	bus, device   string
	sort          string
	descending    bool
	addresses     bool
	offset, limit int
}

func parseFilter(query url.Values) (filter, error) {
	f := filter{search: newSearch(query.Get("q")), quality: query.Get("quality"), limit: math.MaxInt}
	f.bus, f.device = query.Get("bus"), query.Get("device")
	f.sort, f.descending = strings.CutPrefix(query.Get("sort"), "-")
	if f.sort != "" && !slices.Contains([]string{"name", "value", "quality", "age"}, f.sort) {
		return f, fmt.Errorf("sort is name, value, quality or age, with - before it to reverse it, not %.40q", f.sort)
	}
	switch f.quality {
	case "", "good", "stale", "bad":
	default:
		return f, fmt.Errorf("quality is good, stale or bad, not %.40q", f.quality)
	}
	return f, cmp.Or(readFlag(query, "writable", &f.writable), readFlag(query, "addresses", &f.addresses),
		readCount(query, "offset", &f.offset), readCount(query, "limit", &f.limit))
}

// readFlag sets flag from a parameter, if the query has that.
func readFlag(query url.Values, key string, flag *bool) (err error) {
	if !query.Has(key) {
		return nil
	}
	*flag, err = strconv.ParseBool(query.Get(key))
	if err != nil {
		return fmt.Errorf("%s is true or false, not %.40q", key, query.Get(key))
	}
	return nil
}

// readCount sets count from a parameter, if the query has that.
func readCount(query url.Values, key string, count *int) (err error) {
	if !query.Has(key) {
		return nil
	}
	*count, err = strconv.Atoi(query.Get(key))
	if err != nil || *count < 0 {
		return fmt.Errorf("%s is a whole number from 0, not %.40q", key, query.Get(key))
	}
	return nil
}

func (c *Console) variables(w http.ResponseWriter, r *http.Request, plant *view.Plant) {
	query := r.URL.Query()
	f, err := parseFilter(query)
	if err != nil {
		refuse(w, http.StatusBadRequest, "%v", err)
		return
	}
	chosen, err := choose(plant.Config.Variables, query["path"])
	if err != nil {
		refuse(w, http.StatusNotFound, "%v", err)
		return
	}
	var whole *core.Config
	if f.addresses {
		whole, err = plant.Whole()
	}
	if err != nil {
		refuse(w, http.StatusInternalServerError, "%v", err)
		return
	}
	head, shown := f.apply(chosen, plant)
	head.Boot, head.Time = c.view.Region.Boot(), api.FormatTime(time.Now())

	// The list is written a variable at a time, as the whole could be many megabytes.
	w.Header().Set("Content-Type", "application/json")
	out := bufio.NewWriterSize(w, 16<<10)
	defer out.Flush()
	opening, _ := json.Marshal(head) // plain data
	fmt.Fprintf(out, `%s,"variables":[`+"\n", bytes.TrimSuffix(opening, []byte("}")))
	encoder := json.NewEncoder(out)
	for i, v := range shown {
		if i > 0 {
			_ = out.WriteByte(',') // the next write fails too
		}
		latest := plant.Latest(v)
		reading := api.Reading{Variable: view.Describe(v), Sample: sampleOf(&latest)}
		if f.addresses {
			reading.Address = configtext.VariableAddress(whole, whole.Variables[v.ID])
		}
		if encoder.Encode(reading) != nil {
			return
		}
	}
	fmt.Fprintln(out, "]}")
}

// apply counts the variables that pass a filter, and returns those within its window.
func (f filter) apply(variables []*core.Variable, plant *view.Plant) (head api.Readings, shown []*core.Variable) {
	var counts [3]int
	for _, v := range variables {
		if !f.keeps(v) {
			continue
		}
		head.Counts.All++
		quality := plant.Quality(v)
		if !v.WriteOnly {
			counts[quality]++
		}
		if f.quality != "" && (v.WriteOnly || quality.String() != f.quality) {
			continue
		}
		head.Matched++
		if f.sort != "" || head.Matched > f.offset && len(shown) < f.limit {
			shown = append(shown, v)
		}
	}
	if f.sort != "" {
		sortVariables(shown, plant, f.sort, f.descending)
		shown = shown[min(f.offset, len(shown)):]
		shown = shown[:min(f.limit, len(shown))]
	}
	head.Counts.Good, head.Counts.Stale, head.Counts.Bad = counts[core.Good], counts[core.Stale], counts[core.Bad]
	return head, shown
}

// keeps applies every part of the filter but the quality.
func (f filter) keeps(v *core.Variable) bool {
	return (!f.writable || v.Writable && v.Source == nil) && (f.bus == "" || f.bus == v.Device.Plan.Bus.Name) &&
		(f.device == "" || f.device == v.Device.Name) && f.search.finds(v)
}

func sampleOf(s *sample.Sample) api.Sample {
	shown := api.Sample{
		Value: sample.AppendValue(nil, s.Value), Text: s.Text, Quality: s.Quality.String(), Reason: s.Reason, Seq: s.Seq,
	}
	if s.Time != 0 {
		shown.Time, shown.Clock = new(api.FormatTime(time.Unix(0, s.Time))), s.Clock()
	}
	return shown
}
