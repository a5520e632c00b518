package sparkplug

import (
	"context"
	"fmt"
	"slices"
	"sync"
)

// These keep the node within the limits of AWS IoT Core and Azure Event Grid, which are the lowest known.
const (
	filtersInAPacket = 8
	// maxDeviceFilters leaves room for the node's other filters among the 50 that a connection may have.
	maxDeviceFilters = 40
)

// deviceFilters are a connection's subscriptions to the DCMD topics of single devices.
//
// On MQTT 3.1.1 the retainedFilter depends on the broker replaying a retained DCMD, and some brokers replay
// nothing to a filter with a wildcard. A wildcard cannot be kept beside these, since a broker may deliver
// a write once for each filter that matches it.
// So a write to a device that the node never had does not arrive, and gets no result.
type deviceFilters struct {
	mutex    sync.Mutex
	followed *metricTable    // the table whose devices have their filters
	topics   map[string]bool // nil if the connection has the wildcard
}

// subscribeToAll makes the subscriptions that must precede the births.
func (s *nodeSession) subscribeToAll(ctx context.Context) error {
	filters, warning := []string{s.topic("NCMD")}, ""
	switch needsReplay := s.up.Settings.Commands && !s.conn.ShowsRetain(); {
	case needsReplay && len(s.currentTable().devices) <= maxDeviceFilters:
		s.deviceFilters.topics = map[string]bool{}
	case needsReplay:
		warning = fmt.Sprintf("uplink %s: with more than %d devices on MQTT 3.1.1, a retained write runs once if the "+
			"broker replays no retained messages to a wildcard; use MQTT 5", s.up.Settings.Name, maxDeviceFilters)
		fallthrough
	default:
		filters = append(filters, s.deviceCommands("#"))
	}
	s.up.Gateway.Warn("retained commands on uplink "+s.up.Settings.Name, warning)
	if s.host != "" {
		filters = append(filters, s.stateTopic())
	}
	if err := s.subscribe(ctx, filters); err != nil {
		return err
	}
	if err := s.subscribeToNewDevices(ctx); err != nil {
		return err
	}
	return s.conn.WatchForDuplicates(ctx)
}

// subscribeToNewDevices gives each configured device its filter, unless the connection has the wildcard.
// A removed device keeps its filter, so that a late write to it is rejected and not ignored.
// If that takes too many filters, the connection fails, and the next one chooses its filters afresh.
func (s *nodeSession) subscribeToNewDevices(ctx context.Context) error {
	f := &s.deviceFilters
	f.mutex.Lock()
	defer f.mutex.Unlock()
	if f.topics == nil || f.followed == s.currentTable() {
		return nil
	}
	table := s.currentTable()
	var added []string
	for _, device := range table.devices {
		if topic := s.deviceCommands(device.Name); !f.topics[topic] {
			added = append(added, topic)
		}
	}
	if len(f.topics)+len(added) > maxDeviceFilters {
		return fmt.Errorf("reloads have added devices beyond the %d that a connection subscribes to one by one, "+
			"so the node connects again", maxDeviceFilters)
	}
	f.followed = table
	for _, topic := range added {
		f.topics[topic] = true
	}
	return s.subscribe(ctx, added)
}

// filterOf returns the filter by which the connection gets a device's writes.
func (s *nodeSession) filterOf(device string) string {
	if s.deviceFilters.topics == nil {
		device = "#"
	}
	return s.deviceCommands(device)
}

func (s *nodeSession) subscribe(ctx context.Context, filters []string) error {
	for some := range slices.Chunk(filters, filtersInAPacket) {
		refused, err := s.conn.Subscribe(ctx, some...)
		switch {
		case err != nil:
			return err
		case slices.Contains(refused, s.stateTopic()):
			return fmt.Errorf("the broker refused the subscription to %s", s.stateTopic())
		case len(refused) > 0:
			s.up.SampledLog.Warn().Strs("topics", refused).
				Msg("the broker refused a subscription, so those commands will not arrive")
		}
	}
	return nil
}
