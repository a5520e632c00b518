// Package browser tests the console's page in headless Chromium, against the built binary.
//
// With FIELDBRIDGE_SCREENSHOTS set to a folder, the tests leave pictures there.
// The one called console.png is the picture in docs/use/console.md.
package browser

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

func TestMain(m *testing.M) { gatewaytest.Main(m) }

var screenshots = os.Getenv("FIELDBRIDGE_SCREENSHOTS")

// A tab is a page in a browser of its own. An exception in it, or a breach of its
// content security policy, fails the test.
type tab struct {
	t   *testing.T
	ctx context.Context
}

func open(t *testing.T, url string) *tab {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.DisableGPU, chromedp.WSURLReadTimeout(testenv.Patience),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	allocator, release := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), options...)
	ctx, closeTab := chromedp.NewContext(allocator)
	var listening sync.WaitGroup
	t.Cleanup(func() {
		closeTab()
		release()
		listening.Wait()
	})
	messages := chromedp.Console(ctx)
	listening.Go(func() {
		for message, err := range messages {
			if err != nil {
				return
			}
			if message.Source != "network" && (message.Type == "error" || message.Type == chromedp.ConsoleException) {
				t.Errorf("the page complains: %s (%s:%d)", message.Text, message.URL, message.Line+1)
			}
		}
	})
	p := &tab{t, ctx}
	p.do(chromedp.EmulateViewport(1200, 720), chromedp.Navigate(url))
	return p
}

func (p *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.ctx, testenv.Patience)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		p.t.Fatal(err)
	}
}

// eval returns an expression's value as text.
func (p *tab) eval(format string, args ...any) string {
	p.t.Helper()
	text, err := chromedp.Run(p.ctx, chromedp.Evaluate[string]("String("+fmt.Sprintf(format, args...)+")"))
	if err != nil {
		p.t.Fatal(err)
	}
	return text
}

// text returns what a user can read in the elements that a selector finds.
func (p *tab) text(selector string) string {
	p.t.Helper()
	return p.eval(`[...document.querySelectorAll(%q)]
		.filter((e) => e.checkVisibility())
		.map((e) => e.innerText ?? e.textContent)
		.join("\n")`, selector)
}

func (p *tab) until(format string, args ...any) {
	p.t.Helper()
	testenv.Eventually(p.t, fmt.Sprintf(format, args...), func() bool {
		time.Sleep(20 * time.Millisecond)
		return p.eval("Boolean("+format+")", args...) == "true"
	})
}

func (p *tab) await(selector, want string) {
	p.t.Helper()
	giveUp := time.Now().Add(testenv.Patience)
	for ; !strings.Contains(p.text(selector), want); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(giveUp) {
			p.t.Fatalf("%s never showed %q, but %q; the alarm says %q", selector, want, p.text(selector), p.text("#alarm"))
		}
	}
}

// click uses the mouse, so it misses what is hidden or covered.
func (p *tab) click(selector string) {
	p.t.Helper()
	p.until("document.querySelector(%q)?.checkVisibility()", selector)
	var x, y float64
	place := p.eval(`((element) => {
		element.scrollIntoView({block: "nearest"})
		const box = element.getBoundingClientRect()
		return [box.x + box.width / 2, box.y + box.height / 2]
	})(document.querySelector(%q))`, selector)
	if _, err := fmt.Sscanf(place, "%g,%g", &x, &y); err != nil {
		p.t.Fatal(err)
	}
	p.do(chromedp.MouseClickXY(x, y))
}

// press types into whatever has the focus; \r is Enter.
func (p *tab) press(keys string) {
	p.t.Helper()
	p.do(chromedp.KeyEvent(keys))
}

func (p *tab) screenshot(name string) {
	p.t.Helper()
	if screenshots == "" {
		return
	}
	picture, err := chromedp.Run(p.ctx, chromedp.CaptureScreenshot())
	if err == nil {
		err = os.WriteFile(filepath.Join(screenshots, name+".png"), picture, 0o600)
	}
	if err != nil {
		p.t.Fatal(err)
	}
}

func row(path string) string { return fmt.Sprintf(".row[data-name=%q]", path) }
