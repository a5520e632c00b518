package e2e

import (
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// TestEveryStepOfTheReadmeAndTheGuideWorks follows each page from top to bottom, in bash.
//
//   - A yaml block adds its top-level keys to plant.yaml, or replaces them. A later command must load that file.
//   - A command must succeed, unless its comment says that it fails.
//   - A command whose output is shown is repeated until it gives that output.
//   - demo, sim and run get a terminal of their own, unless they are put in the background. They run until
//     the page ends, so the README's later steps are tried with the demo still on the console's port.
//
// Only these things differ from a reader's machine:
//
//   - Each port is replaced by a free one, and broker.example.com by a Mosquitto with TLS and a password.
//   - go is manualGo, since this test is itself a part of go test.
func TestEveryStepOfTheReadmeAndTheGuideWorks(t *testing.T) {
	t.Parallel()
	for _, page := range []string{"README.md", "docs/start/guide.md"} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			steps, err := manualSteps(projectText(t, page))
			if err != nil || len(steps) == 0 {
				t.Fatalf("%d steps: %v", len(steps), err)
			}
			r := newManualReader(t)
			for _, step := range steps {
				r.follow(step)
			}
			r.finish()
		})
	}
}

// manualGo stands in for the go command. The build gives the binary under test, and the tests must be CI's.
const manualGo = `go() {
	case "$*" in
	"build ./cmd/fieldbridge") ln -s "$(command -v fieldbridge)" fieldbridge ;;
	"test ./...") grep -q ' go test \./\.\.\.$' "$PROJECT/.ci/run" ;;
	*) echo "the test has no rule for go $*"; false ;;
	esac
}
`

// A manualReader follows one page, in a folder of its own.
type manualReader struct {
	t         *testing.T
	folder    string
	env       []string
	shell     *gatewaytest.Process
	terminals []*gatewaytest.Process
	// ports maps the page's ports to free ones.
	ports map[string]string
	cloud *testenv.Broker
	// sections has the text of each top-level key of plant.yaml. unloaded says that no gateway has read the last edit.
	sections map[string]string
	unloaded bool
}

func newManualReader(t *testing.T) *manualReader {
	for _, program := range []string{"bash", "openssl", "mosquitto_sub"} {
		testenv.Program(t, program)
	}
	authority := testenv.NewAuthority(t)
	cert, key := authority.Issue("127.0.0.1", time.Hour)
	r := &manualReader{
		t: t, folder: gatewaytest.Folder(t), ports: map[string]string{}, sections: map[string]string{},
		cloud: testenv.Mosquitto(t, "certfile "+cert, "keyfile "+key, "allow_anonymous false",
			"password_file "+testenv.MosquittoPasswords(t, "line1", "your-password")),
	}
	bin := gatewaytest.Folder(t)
	must(t, os.Symlink(gatewaytest.Binary(t), filepath.Join(bin, "fieldbridge")))
	r.env = []string{
		"PATH=" + bin + ":" + os.Getenv("PATH"), "TMPDIR=" + r.folder, "PROJECT=" + gatewaytest.Root(),
		"SSL_CERT_FILE=" + authority.File, api.AddressVariable + "=" + testenv.FreeAddress(t),
	}
	must(t, os.Mkdir(filepath.Join(r.folder, "examples"), 0o700))
	r.save("examples/plant.yaml", projectText(t, "examples/plant.yaml"))
	r.shell = r.bash()
	r.write(manualGo)
	t.Cleanup(r.showLogs)
	return r
}

// bash starts a shell, which is killed with its background jobs when the test ends.
func (r *manualReader) bash(args ...string) *gatewaytest.Process {
	cmd := exec.Command("bash", args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = r.folder, r.env, &syscall.SysProcAttr{Setpgid: true}
	p := gatewaytest.StartCommand(r.t, cmd)
	r.t.Cleanup(func() { _ = syscall.Kill(-p.PID(), syscall.SIGKILL) })
	return p
}

func (r *manualReader) write(text string) {
	_, err := io.WriteString(r.shell.Input, text)
	must(r.t, err)
}

func (r *manualReader) showLogs() {
	if !r.t.Failed() {
		return
	}
	logs, _ := filepath.Glob(filepath.Join(r.folder, "*.log"))
	for _, name := range logs {
		text, _ := os.ReadFile(name)
		r.t.Logf("%s:\n%s", filepath.Base(name), text)
	}
}

// localise replaces the ports and the outside broker in a command or a configuration.
func (r *manualReader) localise(text string) string {
	port := regexp.MustCompile(`(127\.0\.0\.1:|-p )\d+`)
	text = port.ReplaceAllStringFunc(text, func(match string) string {
		prefix := strings.TrimRight(match, "0123456789")
		written := match[len(prefix):]
		if r.ports[written] == "" {
			_, r.ports[written], _ = net.SplitHostPort(testenv.FreeAddress(r.t))
		}
		return prefix + r.ports[written]
	})
	return regexp.MustCompile(`broker\.example\.com(:\d+)?`).ReplaceAllString(text, r.cloud.Address)
}

func (r *manualReader) save(name, config string) {
	config = r.localise(config)
	if !strings.Contains(config, `mqtt: "127.0.0.1:`) || !strings.Contains(config, "nats: ") {
		r.t.Fatalf("%s must name its broker's ports, so that the test can move them", name)
	}
	gatewaytest.WriteFile(r.t, r.folder, name, config)
}

func (r *manualReader) follow(step manualStep) {
	command := r.localise(step.command)
	switch {
	case step.yaml != "":
		r.edit(step.yaml)
	case strings.Contains(command, "mosquitto") && !strings.Contains(command, " -p "):
		r.t.Fatalf("%s must name its port, so that the test can move it", command)
	case regexp.MustCompile(`^\S*fieldbridge (demo|sim|run)\b[^&]*$`).MatchString(command):
		r.openTerminal(command, step)
	default:
		r.run(command, step)
	}
	if regexp.MustCompile(`fieldbridge (run|reload) plant\.yaml`).MatchString(command) {
		r.unloaded = false
	}
}

func (r *manualReader) edit(block string) {
	if r.unloaded {
		r.t.Fatalf("no command runs the configuration before this one:\n%s", block)
	}
	edited, key := map[string]string{}, ""
	for line := range strings.Lines(block) {
		if top := regexp.MustCompile(`^\w+:`).FindString(line); top != "" {
			key = top
		}
		edited[key] += line
	}
	maps.Copy(r.sections, edited)
	r.save("plant.yaml", strings.Join(slices.Sorted(maps.Values(r.sections)), ""))
	r.unloaded = true
}

func (r *manualReader) openTerminal(command string, step manualStep) {
	if strings.Contains(command, "fieldbridge demo") {
		command = strings.Replace(command, " demo",
			" demo --mqtt "+testenv.FreeAddress(r.t)+" --nats "+testenv.FreeAddress(r.t), 1)
	}
	ready := `"message":"running"`
	if strings.Contains(command, "fieldbridge sim") {
		ready = `"message":"playing"`
	}
	p := r.bash("-c", "exec "+command)
	p.AwaitLog(1, ready)
	testenv.Eventually(r.t, "the output of "+command, func() bool { return step.isShownIn(p.Output() + p.Log()) })
	r.terminals = append(r.terminals, p)
}

func (r *manualReader) run(command string, step manualStep) {
	wantStatus := "0"
	if strings.HasSuffix(command, "# fails") {
		wantStatus = "1"
	}
	for giveUp := time.Now().Add(testenv.Patience); ; time.Sleep(200 * time.Millisecond) {
		output, status := r.execute(command)
		if status == wantStatus && step.isShownIn(output) {
			return
		}
		if len(step.shown) == 0 || time.Now().After(giveUp) {
			r.t.Fatalf("%s\nended with status %s and:\n%s\nbut the page has status %s and:\n%s",
				command, status, output, wantStatus, strings.Join(step.shown, "\n"))
		}
	}
}

// execute types a command into the shell, and waits for it to end.
func (r *manualReader) execute(command string) (output, status string) {
	const marker = "exit status of the step: "
	start := len(r.shell.Output())
	r.write(fmt.Sprintf("{ %s\n} </dev/null 2>&1; echo \"%s$?\"\n", command, marker))
	testenv.Eventually(r.t, "the end of "+command, func() bool {
		output, status, _ = strings.Cut(r.shell.Output()[start:], marker)
		return strings.HasSuffix(status, "\n")
	})
	return output, strings.TrimSpace(status)
}

// finish presses Ctrl-C in each terminal, and requires that the page has left nothing else running.
func (r *manualReader) finish() {
	if r.unloaded {
		r.t.Error("no command runs the page's last configuration")
	}
	for _, p := range slices.Backward(r.terminals) {
		p.Signal(syscall.SIGINT)
		if status := p.Wait(); status != 0 {
			r.t.Errorf("exit status %d after Ctrl-C", status)
		}
	}
	r.execute("wait")
}
