package sparkplug

import (
	"slices"
	"strconv"
	"testing"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/sample"
	st "github.com/fieldbridge/fieldbridge/core/internal/uplink/sessiontest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// takenAt returns a good sample that was acquired so many milliseconds after st.Time.
func takenAt(path string, seq, milliseconds int) sample.Sample {
	s := st.Samples(path, seq, seq)[0]
	s.Time += int64(milliseconds) * 1e6
	return s
}

func TestCurrentValuesAreInTheOrderOfTheirTimes(t *testing.T) {
	f := newFixture(t, core.Uplink{})
	f.Set(takenAt("pump/int8", 1, 20))
	f.Set(takenAt("pump/int16", 1, 10))
	session := st.Open(t, f.dial)
	if pump, _ := f.births("0"); pump.Metrics[0].Name != "int16" || pump.Metrics[1].Name != "int8" {
		t.Errorf("the birth starts with %+v", pump.Metrics[:2])
	}
	st.Deliver(t, session, []sample.Sample{
		takenAt("pump/int8", 2, 40), takenAt("pump/int16", 2, 40), takenAt("pump/int32", 2, 30), takenAt("pump/int8", 3, 50),
	})
	for i, want := range [][]string{{"2", "3"}, {"4", "2"}} {
		var aliases []string
		for _, m := range f.next("DDATA/pump", strconv.Itoa(3+i)).Metrics {
			aliases = append(aliases, m.Alias)
		}
		if !slices.Equal(aliases, want) {
			t.Errorf("DDATA %d has the aliases %v, want %v", i+1, aliases, want)
		}
	}
}

func TestDeviceFromAReloadTakesWrites(t *testing.T) {
	f := newFixture(t, core.Uplink{Commands: true})
	f.Reload(st.Plant("room/t"), 0)
	st.Open(t, f.dial)
	f.Reload(st.Plant("room/t", "hall/t"), 0)
	f.next("NBIRTH", "0")
	f.next("DBIRTH/room", "1")
	f.next("DBIRTH/hall", "2")
	testenv.Eventually(t, "the new device's filter", func() bool {
		return slices.ContainsFunc(st.Sent[*packets.SubscribePacket](f.tap), func(p *packets.SubscribePacket) bool {
			return slices.Contains(p.Topics, "spBv1.0/fieldbridge/DCMD/line1/hall")
		})
	})
	write := f.encode("raw", `{"metrics":[{"name":"t","intValue":1}]}`)
	testenv.Eventually(t, "a write to arrive", func() bool {
		f.host.Publish("spBv1.0/fieldbridge/DCMD/line1/hall", write)
		return len(f.Requests()) > 0
	})
	if r := f.Requests()[0]; r.Path != "hall/t" || r.Refusal != "" {
		t.Errorf("the write became %+v", r)
	}
}

func TestManyDevicesShareAFilterAndTheStatusSaysSo(t *testing.T) {
	f := newFixture(t, core.Uplink{Commands: true})
	var paths []string
	for i := range maxDeviceFilters + 1 {
		paths = append(paths, "meter"+strconv.Itoa(i)+"/t")
	}
	f.Reload(st.Plant(paths[1:]...), 0)
	first := st.Open(t, f.dial)
	subscribed := len(st.Sent[*packets.SubscribePacket](f.tap))
	f.Reload(st.Plant(paths...), 0)
	st.WantText(t, st.AwaitLost(t, first), "beyond the 40")

	st.Open(t, f.dial)
	st.WantText(t, f.Warnings(), "a retained write runs once")
	var topics []string
	for _, p := range st.Sent[*packets.SubscribePacket](f.tap)[subscribed:] {
		topics = append(topics, p.Topics...)
	}
	st.WantText(t, topics, "DCMD/line1/#")
}
