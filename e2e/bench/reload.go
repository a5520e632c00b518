package main

import (
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

const reloadPeriod = 20 * time.Millisecond

// A pollCounter is a CNDEP controller that notes the gaps between the polls that it gets.
type pollCounter struct {
	address string

	mutex       sync.Mutex
	first, last time.Time
	gaps        int // between first and last
	longestGap  time.Duration
}

func (r *run) newPollCounter() *pollCounter {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	r.must(err)
	r.Cleanup(func() { _ = socket.Close() })
	c := &pollCounter{address: socket.LocalAddr().String()}
	go func() {
		request := make([]byte, 1500)
		for {
			_, from, err := socket.ReadFrom(request)
			if err != nil {
				return
			}
			const readCommand = 1
			if request[2] == readCommand {
				c.note(time.Now())
			}
			_, _ = socket.WriteTo([]byte{2, request[1], 2, '7', 3}, from) // a lost answer shows as a gap
		}
	}()
	return c
}

func (c *pollCounter) note(now time.Time) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.first.IsZero() {
		c.first = now
	} else {
		c.longestGap = max(c.longestGap, now.Sub(c.last))
		c.gaps++
	}
	c.last = now
}

// take returns the figures since the last call. A poll is missed if more periods have passed than polls
// have come. A gap alone cannot tell, because one poll that is late leaves nearly the same as one that is missed.
func (c *pollCounter) take() (longestGapMs, missed float64) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	periods := int(c.last.Sub(c.first).Round(reloadPeriod) / reloadPeriod)
	longestGapMs, missed = c.longestGap.Seconds()*1000, float64(max(0, periods-c.gaps))
	c.first, c.gaps, c.longestGap = c.last, 0, 0
	return longestGapMs, missed
}

func (c *pollCounter) polled() bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.gaps > 0
}

// measureReload changes one of two buses again and again, first with a healthy broker and then with a frozen one.
func measureReload(r *run) {
	broker, steady, edited := testenv.Mosquitto(r), r.newPollCounter(), r.newPollCounter()
	text := func(scale int) string {
		const bus = `
			- {name: %s, type: cndep, devices: [{name: %[1]s, address: %q, transaction_time: 2ms, publish: always,
			    variables: [{name: count, command: 1, type: uint8, scale: %d, period: %v}]}]}`
		return "name: bench\nuplinks: [{name: up, " + uplinkTo(broker, "json") + "}]\nbuses:" +
			fmt.Sprintf(bus, "steady", steady.address, 1, reloadPeriod) +
			fmt.Sprintf(bus, "edited", edited.address, scale, reloadPeriod)
	}
	file := gatewaytest.Config(r, "%s", text(1))
	gatewaytest.Gateway(r, file).AwaitLog(1, "uplink connected")
	testenv.Eventually(r, "the first polls", func() bool { return steady.polled() && edited.polled() })
	steady.take()
	edited.take()
	reloads := 0
	keepReloading := func() {
		for end := time.Now().Add(r.length / 2); time.Now().Before(end); r.sleep(200 * time.Millisecond) {
			reloads++
			gatewaytest.WriteFile(r, filepath.Dir(file), filepath.Base(file), text(1+reloads))
			if _, log, status := gatewaytest.Execute(r, "reload", file); status != 0 {
				r.Fatalf("the reload failed: %s", log)
			}
		}
	}
	keepReloading()
	broker.Freeze()
	keepReloading()
	broker.Thaw()
	steadyGap, missed := steady.take()
	editedGap, _ := edited.take()
	r.record("polls that the unchanged bus missed", missed, "").none()
	r.compare("longest gap", "the unchanged bus", editedGap, steadyGap, " ms").atMost(20)
	r.record("reloads", float64(reloads), "")
}
