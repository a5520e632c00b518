package main

import (
	"fmt"
	"time"
)

// measureSaturation fills four CAN buses, beside the Modbus work.
func measureSaturation(r *run) {
	modbus := r.newModbusWork()
	received, config := modbus.received, modbus.yaml()
	var buses []*canBus
	for i := range 4 {
		buses = append(buses, r.newCANBus(fmt.Sprintf("can%d-", i), traffic{devices: 1, messages: 32, signals: 8, bits: 8}))
		config += buses[i].yaml()
	}
	g := r.startGateway(uplinkTo(modbus.broker, "batch"), config)
	stop := r.feed(fullBus, time.Millisecond, buses...)
	used := g.usage(r.length)
	stop()
	sent := r.stopModbusServer(modbus.server)
	for _, b := range buses {
		sent += int64(b.sent * b.signals)
	}
	r.record("values sent", float64(sent), "")
	r.record("values not delivered", r.missing(received, sent), "").none()
	r.record("holes in `seq`", float64(received.holes.Load()), "").check()
	r.record("CPU", used.cpu, "%")
}
