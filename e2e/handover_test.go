package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// reloadWith replaces a text in a configuration, and has the gateway reload it.
func reloadWith(t *testing.T, config, from, to string) {
	t.Helper()
	settings, err := os.ReadFile(config)
	if err != nil {
		t.Fatal(err)
	}
	gatewaytest.WriteFile(t, filepath.Dir(config), filepath.Base(config), strings.Replace(string(settings), from, to, 1))
	if output, log, status := gatewaytest.Execute(t, "reload", config); status != 0 {
		t.Fatal(output, log)
	}
}

// After the reload, waiting for the device to fall quiet would take five minutes.
func TestAReloadedTextBusDoesNotWaitForQuiet(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	var connections atomic.Int32
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			answer := fmt.Sprintf("%d\r\n", connections.Add(1))
			textServe(conn, func(string) string { return answer })
			_ = conn.Close()
		}
	}()
	// The variable has no period, so that no request is open at the reload.
	p := newPolledPlant(t, "text", fmt.Sprintf(`address: %q, setup: ["*OPC?"], timeout: 2s,
		variables: [{name: level, type: uint8, request: "L?"}]`, listener.Addr()))
	p.start()
	p.awaitLevel(`"value":1,"quality":"good"`)
	reloadWith(t, p.config, "timeout: 2s", "timeout: 5m")
	p.awaitLevel(`"value":2,"quality":"good"`)
}

// The masters are gone before the reload, so only the old driver can have given the new one the bus's time.
func TestAReloadedScheduledBusKeepsItsClock(t *testing.T) {
	t.Parallel()
	broker := testenv.NATS(t)
	client := testenv.Subscribe(t, broker.URL, "fieldbridge/g/#")
	config := gatewaytest.Config(t, `
		name: g
		uplinks: [{name: up, url: %q}]
		buses:
		- name: cell
		  type: can
		  interface: unix://can.sock
		  bitrate: 125000
		  schedule: {precision: 30ms, wake_margin: 420ms, longest_slot: 1s, masters: [pump, a, b, c], nodes: [pump, a, b, c]}
		  devices:
		  - name: pump
		    frames: [{id: 0x202, period: 1s, cyclic: true}]
		    variables: [{name: speed, id: 0x202, type: uint8, writable: true, initial: 7, publish: always}]
		  - {name: a, variables: [{name: v, id: 0x301, type: uint8}]}
		  - {name: b, variables: [{name: v, id: 0x302, type: uint8}]}
		  - {name: c, variables: [{name: v, id: 0x303, type: uint8}]}
		`, broker.URL)
	sim := gatewaytest.Sim(t, config)
	gatewaytest.Gateway(t, config)
	const speed = "fieldbridge/g/data/pump/speed"
	client.AwaitText(speed, `{"value":7,"quality":"good"`)
	for _, master := range []string{"pump", "a", "b", "c"} {
		sim.Fault(master + ":silent")
	}
	reloadWith(t, config, "name: speed", "name: rate")
	client.AwaitText("fieldbridge/g/data/pump/rate", `{"value":7,"quality":"good"`)
}
