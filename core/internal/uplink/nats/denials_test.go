package nats

import (
	"testing"
	"time"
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
