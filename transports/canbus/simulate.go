package canbus

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
	"github.com/fieldbridge/fieldbridge/transports/canbus/internal/wire"
	"github.com/fieldbridge/fieldbridge/transports/internal/port"
)

// faultInterval is the longest that the simulator goes without asking the plant for faults.
const faultInterval = 25 * time.Millisecond

// simulate plays the devices: as one client of a hub that it serves on a packet
// socket, or on a SocketCAN interface.
func (b *bus) simulate(ctx context.Context, plant core.Plant, ready func()) error {
	if _, ok := recordingPath(b.Interface); ok {
		ready() // the recording plays itself
		<-ctx.Done()
		return nil
	}
	w := &simWire{endpoint: b.Interface}
	if err := w.plug(); err != nil {
		return fmt.Errorf("cannot play the devices on %s: %w", b.Interface, err)
	}
	defer w.unplug()
	ready()
	devices := newSimulator(b, plant, w.send)
	for ctx.Err() == nil {
		if !slices.ContainsFunc(b.devices, func(d *device) bool { return plant.Fault(&d.Device) != core.Unplugged }) {
			w.unplug() // with one device left, the bus stays
		} else if w.socket == nil {
			_ = w.plug() // it is tried again in a moment
		}
		now := core.Now()
		next := min(devices.step(now), now.Add(faultInterval))
		w.receive(next, devices.hear)
	}
	return nil
}

// A simWire is the simulated devices' end of a bus.
type simWire struct {
	endpoint string
	hub      *wire.Hub    // on a packet socket
	socket   *wire.Socket // nil while unplugged
}

func (w *simWire) plug() (err error) {
	path, isSocket := port.SocketPath(w.endpoint)
	if !isSocket {
		w.socket, err = wire.Open(w.endpoint, wire.Options{})
		return err
	}
	if w.hub, err = wire.Listen(path); err != nil {
		return err
	}
	if w.socket, err = wire.Dial(path); err != nil {
		w.unplug()
	}
	return err
}

func (w *simWire) unplug() {
	if w.socket != nil {
		_ = w.socket.Close()
	}
	if w.hub != nil {
		_ = w.hub.Close()
	}
	w.socket, w.hub = nil, nil
}

// send waits a little for room, as a device's controller would, and then drops the frame.
func (w *simWire) send(f *canframe.Frame) {
	if w.socket == nil || f.Error && w.hub == nil { // only a real controller reports errors on a real bus
		return
	}
	var buffer [canframe.FDSize]byte
	for try := 0; try < 10 && w.socket.Write(f.Marshal(&buffer)) != 0; try++ {
		time.Sleep(200 * time.Microsecond)
	}
}

// receive waits for other nodes' frames until the given time at most, and passes on one batch of them.
func (w *simWire) receive(until core.Instant, hear func(f *canframe.Frame, at core.Instant)) {
	if w.socket == nil {
		time.Sleep(until.Sub(core.Now()))
		return
	}
	w.socket.Wait(until.Sub(core.Now()))
	packets, errno := w.socket.Receive()
	for _, packet := range packets {
		var f canframe.Frame
		if !packet.Echo && f.Unmarshal(packet.Bytes) && !f.Error {
			hear(&f, packet.At)
		}
	}
	if errno != 0 {
		w.unplug()
	}
}
