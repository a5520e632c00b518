package verdict

import (
	"encoding/json"
	"io"
	"time"

	"github.com/fieldbridge/fieldbridge/core/timing"
)

type jsonReport struct {
	Name     string    `json:"name"`
	Verdict  Verdict   `json:"verdict"`
	Warnings []string  `json:"warnings"`
	Buses    []jsonBus `json:"buses"`
}

type jsonBus struct {
	Name     string        `json:"name"`
	Type     string        `json:"type"`
	Hard     bool          `json:"hard"`
	Verdict  Verdict       `json:"verdict"`
	Channels []jsonChannel `json:"channels"`
}

type jsonChannel struct {
	Name        string      `json:"name"`
	Verdict     Verdict     `json:"verdict"`
	Feasible    bool        `json:"feasible"`
	Utilisation float64     `json:"utilisation"`
	Void        []string    `json:"void"`
	Advice      []string    `json:"advice"`
	Facts       []jsonFact  `json:"facts"`
	Bounds      []jsonBound `json:"bounds"`
}

type jsonFact struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

type jsonBound struct {
	Name     string   `json:"name"`
	Period   *float64 `json:"period_us"`
	Deadline *float64 `json:"deadline_us"`
	Latency  *float64 `json:"latency_us"`
	Jitter   *float64 `json:"jitter_us"`
	Met      bool     `json:"met"`
}

// WriteJSON writes one object. No list in it is null, and a time without a bound is.
func (r *Report) WriteJSON(w io.Writer) error {
	whole := jsonReport{Name: r.Name, Verdict: r.Verdict(), Warnings: list(r.Warnings), Buses: []jsonBus{}}
	for _, b := range r.Buses {
		bus := jsonBus{Name: b.Name, Type: b.Type, Hard: b.Hard, Verdict: b.verdict(), Channels: []jsonChannel{}}
		for i := range b.Proofs {
			if p := &b.Proofs[i]; r.shows(b, p) {
				bus.Channels = append(bus.Channels, channelJSON(p, b.verdictOn(p)))
			}
		}
		whole.Buses = append(whole.Buses, bus)
	}
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(whole)
}

func channelJSON(p *timing.Proof, verdict Verdict) jsonChannel {
	c := jsonChannel{
		Name: p.Channel, Verdict: verdict, Feasible: p.Feasible, Utilisation: p.Utilisation,
		Void: list(p.Void), Advice: list(p.Advice),
		Facts: make([]jsonFact, len(p.Facts)), Bounds: make([]jsonBound, len(p.Bounds)),
	}
	for i, fact := range p.Facts {
		c.Facts[i] = jsonFact(fact)
	}
	for i, b := range p.Bounds {
		c.Bounds[i] = jsonBound{b.Name, microseconds(b.Period), microseconds(b.Deadline), microseconds(b.Latency), microseconds(b.Jitter), b.Met()}
	}
	return c
}

func list(texts []string) []string { return append([]string{}, texts...) }

func microseconds(d time.Duration) *float64 {
	if d == timing.Unbounded {
		return nil
	}
	return new(float64(d) / float64(time.Microsecond))
}
