package e2e

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// spoolFrames is how many CAN ids a spoolMill has. Each frame holds two variables.
const spoolFrames = 10

// A spoolMill is a CAN device on a packet socket. It numbers its frames from 0,
// and both variables of a frame carry its number.
type spoolMill struct {
	tb   testing.TB
	path string

	mutex sync.Mutex
	conn  net.Conn
	sent  int
}

func newSpoolMill(tb testing.TB, folder string) *spoolMill {
	m := &spoolMill{tb: tb, path: filepath.Join(folder, "can")}
	listener, err := net.Listen("unixpacket", m.path)
	must(tb, err)
	tb.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			m.mutex.Lock()
			m.conn = conn
			m.mutex.Unlock()
		}
	}()
	return m
}

// buses returns the part of a configuration that describes the mill.
func (m *spoolMill) buses() string {
	text := "buses:\n  - name: floor\n    type: can\n    priority: 0\n    interface: unix://" + m.path +
		"\n    devices:\n      - name: mill\n        variables:\n"
	for i := range 2 * spoolFrames {
		text += fmt.Sprintf("          - {name: v%d, id: %d, byte: %d, type: uint32}\n", i, 0x100+i/2, i%2*4)
	}
	return text
}

// offer sends one frame, if a gateway is there to take it.
func (m *spoolMill) offer() bool {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	frame := [16]byte{4: 8}
	binary.NativeEndian.PutUint32(frame[:], uint32(0x100+m.sent%spoolFrames))
	binary.BigEndian.PutUint64(frame[8:], uint64(m.sent)<<32|uint64(m.sent))
	if m.conn == nil {
		return false
	}
	if _, err := m.conn.Write(frame[:]); err != nil {
		m.conn.Close()
		m.conn = nil
		return false
	}
	m.sent++
	return true
}

func (m *spoolMill) send(frames int) {
	m.tb.Helper()
	for range frames {
		if !m.offer() {
			testenv.Eventually(m.tb, "the gateway to take frames", m.offer)
		}
	}
}

// awaitRead waits until the gateway has taken every frame from the socket.
func (m *spoolMill) awaitRead() {
	m.tb.Helper()
	m.send(1)
	m.mutex.Lock()
	defer m.mutex.Unlock()
	raw, err := m.conn.(*net.UnixConn).SyscallConn()
	must(m.tb, err)
	testenv.Eventually(m.tb, "the frames to be read", func() bool {
		var unread int
		must(m.tb, raw.Control(func(fd uintptr) { unread, err = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) }))
		return err == nil && unread == 0
	})
}

func (m *spoolMill) count() int {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return m.sent
}

// turn offers a frame every period until stop.
func (m *spoolMill) turn(period time.Duration) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for tick := time.Tick(period); ; {
			select {
			case <-tick:
				m.offer()
			case <-stopping:
				return
			}
		}
	}()
	stop = sync.OnceFunc(func() { close(stopping); <-stopped })
	m.tb.Cleanup(stop)
	return stop
}

// A spoolAudit checks one uplink's messages, in their order of arrival, against the contract.
type spoolAudit struct {
	tb      testing.TB
	highest map[[2]string]uint64 // seq, by boot and variable
	last    map[string]int       // value, by variable
	copies  map[int]int          // how many of each frame's two samples came
	// holes counts the sequence numbers that were skipped, even if they came later.
	samples, repeats, holes int
}

func newSpoolAudit(tb testing.TB) *spoolAudit {
	return &spoolAudit{tb: tb, highest: map[[2]string]uint64{}, last: map[string]int{}, copies: map[int]int{}}
}

type spoolSample struct {
	Name, Quality string
	Value         int
	Seq           uint64
}

// add takes a message from a data or batch topic.
func (a *spoolAudit) add(topic string, payload []byte) {
	var message struct {
		spoolSample
		Boot    string
		Samples []spoolSample
	}
	must(a.tb, json.Unmarshal(payload, &message))
	if _, path, single := strings.Cut(strings.ReplaceAll(topic, ".", "/"), "/data/"); single {
		message.Name = path
		message.Samples = []spoolSample{message.spoolSample}
	}
	for _, s := range message.Samples {
		if s.Quality == "good" {
			a.last[s.Name] = s.Value
		}
		key := [2]string{message.Boot, s.Name}
		if s.Seq <= a.highest[key] {
			a.repeats++
			continue
		}
		a.samples++
		a.holes += int(s.Seq - a.highest[key] - 1)
		a.highest[key] = s.Seq
		if s.Quality == "good" {
			a.copies[s.Value]++
		}
	}
}

// current reports whether each variable's last message has its last value.
func (a *spoolAudit) current(m *spoolMill) bool {
	for sent, i := m.count(), 0; i < 2*spoolFrames; i++ {
		if value, ok := a.last[fmt.Sprint("mill/v", i)]; !ok || value < sent-spoolFrames {
			return false
		}
	}
	return true
}

// spoolFollow audits a client's messages until the mill's last frames have come.
func spoolFollow(tb testing.TB, client *testenv.Client, filter string, m *spoolMill) *spoolAudit {
	tb.Helper()
	a, seen := newSpoolAudit(tb), 0
	testenv.Eventually(tb, "the last values on "+filter, func() bool {
		for _, message := range client.Messages(filter)[seen:] {
			a.add(message.Topic, message.Payload)
			seen++
		}
		return a.current(m)
	})
	return a
}

// wantAll fails the test unless every sample came in order.
func (a *spoolAudit) wantAll(name string, m *spoolMill) {
	a.tb.Helper()
	var missing []int
	for frame := range m.count() {
		if a.copies[frame] != 2 {
			missing = append(missing, frame)
		}
	}
	if a.holes > 0 || len(missing) > 0 {
		a.tb.Errorf(
			"%s: %d holes in seq, and %d frames missing, first %v",
			name,
			a.holes,
			len(missing),
			missing[:min(10, len(missing))],
		)
	}
	a.tb.Logf("%s: %d samples, %d repeats", name, a.samples, a.repeats)
}

// spoolEnd returns the number after a folder's newest sample, read as core/internal/spool/doc.go describes.
func spoolEnd(folder string) (end int) {
	paths, _ := filepath.Glob(filepath.Join(folder, "*.v1.spool"))
	if len(paths) == 0 {
		return 0
	}
	b, _ := os.ReadFile(paths[len(paths)-1])
	for len(b) >= 32 && string(b[:4]) == "FBS\x01" && int(binary.LittleEndian.Uint32(b[8:])) <= len(b) {
		end = int(binary.LittleEndian.Uint64(b[16:])) + int(binary.LittleEndian.Uint32(b[12:]))
		b = b[binary.LittleEndian.Uint32(b[8:]):]
	}
	return end
}

// spoolProcFigure returns the number after a key in one of a process's files in /proc.
func spoolProcFigure(tb testing.TB, pid int, file, key string) (figure int) {
	tb.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	if err != nil {
		testenv.Missing(tb, "/proc/PID/"+file)
	}
	_, rest, _ := strings.Cut(string(text), "\n"+key+":")
	_, err = fmt.Sscan(rest, &figure)
	must(tb, err)
	return figure
}
