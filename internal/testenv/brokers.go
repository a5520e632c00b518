package testenv

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// A Broker is a real broker in a process of its own, on a free loopback port.
// It keeps its port and its folder through restarts, and dies with the test.
type Broker struct {
	// Address is host:port, and URL is the same with mqtt:// or nats://.
	Address, URL string
	// Dir holds the configuration, the log and the stored messages.
	Dir string

	tb      testing.TB
	base    []string // the start of its configuration
	command func() *exec.Cmd
	process *os.Process
	exited  chan struct{}
}

func newBroker(tb testing.TB, scheme string) *Broker {
	tb.Helper()
	b := &Broker{tb: tb, Address: FreeAddress(tb), Dir: tb.TempDir()}
	b.URL = scheme + "://" + b.Address
	tb.Cleanup(b.Kill)
	return b
}

func (b *Broker) configure(lines []string) (path string) {
	b.tb.Helper()
	path = filepath.Join(b.Dir, "broker.conf")
	if err := os.WriteFile(path, []byte(strings.Join(slices.Concat(b.base, lines), "\n")+"\n"), 0o600); err != nil {
		b.tb.Fatal(err)
	}
	return path
}

// Mosquitto starts Mosquitto. The lines end its configuration, and override what is there:
// one anonymous listener, queues without limit, and persistence in Dir at each Stop.
func Mosquitto(tb testing.TB, lines ...string) *Broker {
	tb.Helper()
	program, b := Program(tb, "mosquitto"), newBroker(tb, "mqtt")
	host, port, _ := net.SplitHostPort(b.Address)
	b.base = []string{
		"persistence true", "persistence_location " + b.Dir + "/", "max_queued_messages 0", "set_tcp_nodelay true",
		"listener " + port + " " + host, "allow_anonymous true",
	}
	if os.Geteuid() == 0 { // it would become a user who cannot read the test's files
		name := "root"
		if current, err := user.Current(); err == nil {
			name = current.Username
		}
		b.base = append(b.base, "user "+name)
	}
	path := b.configure(lines)
	b.command = func() *exec.Cmd { return exec.Command(program, "-c", path) }
	b.Start()
	return b
}

// natsConfigVariable makes a test binary run as a NATS server, so that none needs installing.
const natsConfigVariable = "FIELDBRIDGE_TEST_NATS_CONFIG"

func init() {
	path := os.Getenv(natsConfigVariable)
	if path == "" {
		return
	}
	options, err := server.ProcessConfigFile(path)
	if err != nil {
		server.PrintAndDie(err.Error())
	}
	s, err := server.NewServer(options)
	if err != nil {
		server.PrintAndDie(err.Error())
	}
	s.ConfigureLogger()
	s.Start()
	s.WaitForShutdown()
	os.Exit(0)
}

// NATS starts a NATS server with JetStream. The lines end its configuration.
func NATS(tb testing.TB, lines ...string) *Broker {
	tb.Helper()
	program, err := os.Executable()
	if err != nil {
		tb.Fatal(err)
	}
	b := newBroker(tb, "nats")
	b.base = []string{fmt.Sprintf("listen: %q", b.Address), fmt.Sprintf("jetstream {store_dir: %q}", b.Dir)}
	path := b.configure(lines)
	b.command = func() *exec.Cmd {
		command := exec.Command(program)
		command.Env = append(os.Environ(), natsConfigVariable+"="+path)
		return command
	}
	b.Start()
	return b
}

// Start starts the broker again after Stop or Kill, and waits until it takes connections.
func (b *Broker) Start() {
	b.tb.Helper()
	log, err := os.OpenFile(filepath.Join(b.Dir, "broker.log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		b.tb.Fatal(err)
	}
	defer log.Close()
	command := b.command()
	command.Stdout, command.Stderr = log, log
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	started, exited := make(chan error), make(chan struct{})
	go func() {
		runtime.LockOSThread() // Pdeathsig fires when the starting thread ends
		defer runtime.UnlockOSThread()
		defer close(exited)
		started <- command.Start()
		_ = command.Wait()
	}()
	if err := <-started; err != nil {
		b.tb.Fatal(err)
	}
	b.process, b.exited = command.Process, exited
	Eventually(b.tb, "the broker to listen", func() bool {
		select {
		case <-exited:
			b.tb.Fatalf("the broker exited:\n%s", b.Log())
		default:
		}
		conn, err := net.DialTimeout("tcp", b.Address, time.Second)
		return err == nil && conn.Close() == nil
	})
}

// Stop shuts the broker down in good order.
func (b *Broker) Stop() { b.end(syscall.SIGTERM) }

// Kill ends the broker with SIGKILL.
func (b *Broker) Kill() { b.end(syscall.SIGKILL) }

// Restart stops and starts the broker.
func (b *Broker) Restart() {
	b.tb.Helper()
	b.Stop()
	b.Start()
}

// Reload replaces the lines that the broker was made with, and has it read them soon.
func (b *Broker) Reload(lines ...string) {
	b.tb.Helper()
	b.configure(lines)
	_ = b.process.Signal(syscall.SIGHUP)
}

// Freeze stops the broker with SIGSTOP, so that its connections stay open and silent.
func (b *Broker) Freeze() {
	b.tb.Helper()
	_ = b.process.Signal(syscall.SIGSTOP)
	Eventually(b.tb, "the broker to freeze", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", b.process.Pid))
		return !slices.ContainsFunc(threads, func(path string) bool {
			stat, err := os.ReadFile(path)
			return err == nil && !strings.Contains(string(stat), ") T ")
		})
	})
}

// Thaw lets a frozen broker go on.
func (b *Broker) Thaw() { _ = b.process.Signal(syscall.SIGCONT) }

func (b *Broker) end(signal syscall.Signal) {
	if b.process == nil {
		return
	}
	_ = b.process.Signal(signal)
	b.Thaw()
	select {
	case <-b.exited:
	case <-time.After(Patience):
		_ = b.process.Kill()
		<-b.exited
	}
}

// Log returns all that the broker has printed.
func (b *Broker) Log() string {
	text, _ := os.ReadFile(filepath.Join(b.Dir, "broker.log"))
	return string(text)
}

// AwaitLog waits until the broker has printed text.
func (b *Broker) AwaitLog(text string) {
	b.tb.Helper()
	Eventually(b.tb, "the broker to print "+text, func() bool { return strings.Contains(b.Log(), text) })
}
