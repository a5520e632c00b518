package opcua

import (
	"slices"
	"testing"

	"github.com/gopcua/opcua/ua"
)

// A computed variable sees readings together if they are reported as one unit, and have one time.
func TestTheValuesOfOneNotificationAreReportedTogether(t *testing.T) {
	x := newCell("x", int32(1))
	r := newRig(t, &x.Node, constant("y", int32(1)))
	r.tamper = func(_ ua.Request, answer func() ua.Response) ua.Response {
		response := answer()
		if published, ok := response.(*ua.PublishResponse); ok {
			changeBothToSeven(published)
		}
		return response
	}
	r.start(`variables: [{name: x, node: "@x", type: int32}, {name: y, node: "@y", type: int32}]`)
	r.await("y", "good 1")
	x.set(int32(7), ua.StatusGood)
	r.await("y", "good 7")
	r.stop()

	first := slices.IndexFunc(r.units, func(u unit) bool { return slices.Contains(u.history, "x good 7") })
	if first < 0 {
		t.Fatalf("no unit has the change: %v", r.units)
	}
	u := r.units[first]
	if !slices.Equal(u.history, []string{"x good 7", "y good 7"}) || u.times["x"] != u.times["y"] {
		t.Errorf("the unit is %v", u)
	}
}

// changeBothToSeven adds a change of the second variable to a notification in which the first becomes 7.
func changeBothToSeven(response *ua.PublishResponse) {
	for _, data := range response.NotificationMessage.NotificationData {
		changes, ok := data.Value.(*ua.DataChangeNotification)
		if !ok {
			continue
		}
		for _, change := range changes.MonitoredItems {
			if change.ClientHandle == 0 && change.Value.Value.Value() == int32(7) {
				second := &ua.MonitoredItemNotification{ClientHandle: 1, Value: change.Value}
				changes.MonitoredItems = append(changes.MonitoredItems, second)
			}
		}
	}
}
