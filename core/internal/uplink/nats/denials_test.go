package nats

import (
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/carrier"
	st "github.com/fieldbridge/fieldbridge/core/internal/uplink/sessiontest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

func TestAFewDeniedSubjectsAreGivenUpInTheEnd(t *testing.T) {
	d, now := &denials{subjects: map[string]bool{}}, time.Now()
	for end := now.Add(holdForDenied); !now.After(end); now = now.Add(time.Minute) {
		if len(d.excuse(now, 10)) > 0 {
			t.Fatal("gave up early")
		}
		d.add(now, "a")
	}
	if !d.excuse(now, 10)["a"] {
		t.Error("one subject of ten still holds the uplink")
	}
	if d.add(now, "b"); len(d.excuse(now, 3)) > 0 {
		t.Error("gave up on most of the gateway")
	}
	if len(d.excuse(now.Add(2*forgetDenied), 10)) > 0 {
		t.Error("the subjects are never tried again")
	}
}

func TestSamplesOfASubjectThatIsGivenUpCountAsDropped(t *testing.T) {
	gateway, settings := new(st.Gateway), &core.Uplink{Name: "n", URL: testenv.NATS(t).URL, Format: "json"}
	s := st.Open(t, Dialer(carrier.NewRoute(st.Config(t), settings, "uplink n", gateway, gateway.Logger()))).(*session)
	s.excused = map[string]bool{s.topics.Of("data/room/secret"): true}
	st.WantDropped(t, s, append(st.Samples("room/secret", 1, 3), st.Samples("room/t", 1, 2)...), 3)
}
