package browser

import (
	"fmt"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"golang.org/x/crypto/bcrypt"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// An oven is a CNDEP device. Command 1 reads its temperature, 2 its alarm and 3 a batch's name. It takes any write.
type oven struct {
	address                 string
	overheats, broken, slow atomic.Bool
}

func startOven(t *testing.T) *oven {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	o := &oven{address: socket.LocalAddr().String()}
	go func() {
		for request, n := make([]byte, 1500), 0; ; n++ {
			_, from, err := socket.ReadFrom(request)
			if err != nil {
				return
			}
			answers := map[byte]string{1: fmt.Sprint(180 + n%17), 2: "0", 3: "=1+1"}
			if o.overheats.Load() {
				answers[2] = "1"
			}
			if o.slow.Swap(false) {
				time.Sleep(300 * time.Millisecond) // beyond the bus's bound, and within the device's timeout
			}
			if o.broken.Load() {
				answers[1] = "open circuit"
			}
			answer := fmt.Appendf([]byte{2, request[1], 2}, "%s\x03", answers[request[2]])
			if request[2] >= 128 {
				answer = []byte{2, request[1], 0, 3}
			}
			_, _ = socket.WriteTo(answer, from)
		}
	}()
	return o
}

const password = "correct horse ünd battery"

// openAsOperator starts a gateway with two users and three buses, of which the last has a device that is absent.
func openAsOperator(t *testing.T) (device *oven, config string, page *tab) {
	testenv.Program(t, "chromium")
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	address := testenv.FreeAddress(t)
	device = startOven(t)
	config = gatewaytest.Config(t, `
		name: bakery
		console:
		  listen: "%[1]s"
		  commands: true
		  users:
		  - {name: olga, role: operator, password_hash: "%[2]s"}
		  - {name: victor, password_hash: "%[2]s"}
		uplinks: [{name: cloud, url: "mqtt://baker:very-secret@%[4]s"}]
		modbus_server: {listen: "%[5]s", registers: [{variable: oven/temperature, input: 0, type: float32}]}
		buses:
		- name: ovens
		  type: cndep
		  devices:
		  - name: oven
		    address: %[3]s
		    variables:
		    - {name: temperature, command: 1, type: float64, unit: °C, period: 200ms, stale_after: 1m}
		    - {name: overheat, command: 2, type: bool, period: 200ms, stale_after: 1m, alarm: critical, label: Too hot}
		    - {name: batch, command: 3, type: string, period: 200ms, stale_after: 1m}
		    - {name: setpoint, type: float64, unit: °C, writable: true, min: 50, max: 250, set: {command: 129}}
		- name: derived
		  type: computed
		  devices:
		  - name: line
		    variables:
		    - {name: burnt, type: bool, inputs: {hot: oven/overheat}, expression: hot, latch: true, alarm: warning}
		- name: cellar
		  type: modbus
		  devices:
		  - name: pump
		    address: %[6]s
		    variables:
		    - {name: dry, holding: 20, bit: 3, type: bool, period: 1s, alarm: warning}
		`, address, hash, device.address, testenv.FreeAddress(t), testenv.FreeAddress(t), testenv.FreeAddress(t))
	gatewaytest.Gateway(t, config)
	page = open(t, "http://"+address)
	page.await("#login", "Log in")
	page.press("olga\tnot the password\r")
	page.await("#login", "The name or the password is wrong")
	page.press(password + "\r")
	page.await("header", "olga · operator")
	page.await(row("oven/temperature"), "good")
	return device, config, page
}

func TestAnOperatorSeesAlarmsTrendsAndEventsAndReloads(t *testing.T) {
	device, config, page := openAsOperator(t)
	// The checks share one browser, because a browser is slow to start.
	checkTreeAndSorting(page)
	checkAlarmsAndTrends(page, device)
	checkWrites(page)
	checkReloads(page, config)
	checkPhone(page)
	checkReset(page, device)
	checkViewer(page)
	checkLatencyOverItsBound(page, device)
}

func checkTreeAndSorting(page *tab) {
	const order = `[...document.querySelectorAll("#rows .row")].map((row) => row.dataset.name).join() == %q`
	page.click(`#tree [data-bus="cellar"]`)
	page.until(order, "pump/dry")
	page.await(row("pump/dry"), "holding: 20, bit: 3")
	page.click(`#tree [data-device="oven"]`)
	page.click(`[data-sort="name"]`)
	page.until(order, "oven/batch,oven/overheat,oven/setpoint,oven/temperature")
	page.click(`[data-sort="name"]`)
	page.until(order, "oven/temperature,oven/setpoint,oven/overheat,oven/batch")
	page.click(row("oven/setpoint"))
	page.await("#detail", "Write limits\n50 to 250")
	page.click(row("oven/temperature"))
	page.await("#detail", "fieldbridge/bakery/data/oven/temperature")
	page.await("#detail", "command: 0x01")
	page.screenshot("tree")
}

func checkAlarmsAndTrends(page *tab, device *oven) {
	// The gap and the alarm happen before the Trends tab is opened.
	device.broken.Store(true)
	page.await(row("oven/temperature"), "bad")
	device.overheats.Store(true)
	page.await("nav", "2 active")
	device.broken.Store(false)
	page.await(row("oven/temperature"), "good")
	page.click("#detail a.button")
	page.await("#trends-charts", "oven/temperature")

	page.click(`a[href="#alarms"]`)
	page.await(".entry.critical", "Too hot")
	page.await("#alarms-list", "This warning alarm may be active")
	page.screenshot("alarms")
	page.click(".entry.critical a")
	page.await("#trends-charts", "true")
	page.click("#trends-search")
	page.press("dry")
	page.await("#trends-matches", "pump/dry")
	page.eval(`((search) => { // Enter comes before the offers have followed the search
		search.value = "batch"
		search.dispatchEvent(new KeyboardEvent("keydown", {key: "Enter"}))
	})(document.getElementById("trends-search"))`)
	page.await("#trends-texts", `"=1+1"`)

	// The cursor is moved along the chart until the legend names the gap.
	page.eval(`window.fromRight = 0`)
	page.until(`((plot) => {
		if (document.querySelector(".u-legend").innerText.includes("bad")) return true
		const box = plot.getBoundingClientRect()
		fromRight = (fromRight + 11) %% box.width
		plot.dispatchEvent(new MouseEvent("mousemove", {clientX: box.right - fromRight, clientY: box.y + 20}))
	})(document.querySelector(".u-over"))`)
	page.until(`((times) => Math.abs(times[0] - times[1]) < 50)(
		[...document.querySelectorAll(".u-series:first-child .u-value")]
			.map((e) => Date.parse("2000-01-01T" + e.innerText)))`)
	page.screenshot("trends")
	page.eval(`((plot) => ["mousedown", "mousemove", "mouseup"].forEach((type, step) => {
		const box = plot.getBoundingClientRect()
		const place = {clientX: box.x + (step ? 400 : 100), clientY: box.y + 20, movementX: step}
		plot.dispatchEvent(new MouseEvent(type, {...place, bubbles: true}))
	}))(document.querySelector(".u-over"))`)
	page.await("#trends-notes", "Zoomed in")
	page.screenshot("zoomed")

	page.eval(`URL.createObjectURL = (blob) => (blob.text().then((text) => window.exported = text), "")`)
	page.eval(`HTMLAnchorElement.prototype.click = () => {}`) // the test reads the file instead of saving it
	page.click("#trends-export")
	page.until(`window.exported?.includes(%q) && exported.includes(%q)`, `"oven/batch","'=1+1"`, `"°C",bad`)
}

func checkWrites(page *tab) {
	page.click(`a[href="#variables"]`)
	page.click(row("oven/setpoint") + " button")
	page.await("#command-title", "Write oven/setpoint")
	page.press("210\r")
	page.click("#command-confirm")
	page.await("#command-result", "ok")
	page.click("#command-close")
	page.click(`a[href="#events"]`)
	page.await("#events-list", "alarm active")
	page.screenshot("events")
	page.click(`[data-kinds^="write"]`)
	page.await("#events-list", "set oven/setpoint = 210: ok")
	page.await("#events-list", "console olga@127.0.0.1:")
	page.click(`[data-kinds=""]`)
}

func checkReloads(page *tab, config string) {
	original, err := os.ReadFile(config)
	if err != nil {
		page.t.Fatal(err)
	}
	reloadWith := func(old, replacement string) {
		if err := os.WriteFile(config, []byte(strings.Replace(string(original), old, replacement, 1)), 0o600); err != nil {
			page.t.Fatal(err)
		}
		page.until(`!document.getElementById("reload").disabled`)
		page.click("#reload")
		page.click("#reload-confirm")
	}
	page.click(`a[href="#config"]`)
	page.await("#config-text", "password_hash: (hidden)")
	if text := page.text("#config-text"); strings.Contains(text, "very-secret") || strings.Contains(text, "$2") {
		page.t.Errorf("the configuration shows a secret:\n%s", text)
	}
	reloadWith("max: 250", "mox: 250")
	page.await("#reload-outcome", "was refused")
	page.await("#reload-outcome", "plant.yaml:")
	page.screenshot("refused")

	// This change restarts the console. The login, the outcome and the record of the write all outlast that.
	reloadWith("name: cloud,", "name: cloud, qos: 0,")
	page.await("#reload-outcome", "uplink cloud: qos: 1 → 0")
	page.await("#config-text", "qos: 0")
	page.screenshot("reloaded")
	page.do(chromedp.Reload())
	page.await("nav", "1 down") // the tabs move when their badges appear
	page.click(`a[href="#events"]`)
	page.await("#events-list", "set oven/setpoint = 210: ok")
}

func checkPhone(page *tab) {
	page.do(chromedp.EmulateViewport(390, 720))
	for _, each := range []struct{ address, selector, text string }{
		{"variables", "#rows", "oven/temperature"},
		{"alarms", "#alarms-list", "oven/overheat"},
		{"trends?path=oven/temperature&path=oven/overheat&path=oven/batch", "#trends-charts", "°C"},
		{"events", "#events-list", "reload requested"},
		{"buses", "#buses", "1 lost"},
		{"uplinks", "#uplinks", "Modbus server"},
		{"frames", "#frames-rows", "command 1"},
		{"config", "#config-text", "name: bakery"},
	} {
		name, _, _ := strings.Cut(each.address, "?")
		page.eval("location.hash = %q", each.address)
		page.await(each.selector, each.text)
		page.until(`!document.body.classList.contains("lost")`)
		switch name {
		case "variables":
			page.click(row("oven/temperature"))
			page.await("#detail", "Topic on cloud")
		case "buses": // the tab has opened on the bus in trouble, which is the last
			page.until(`document.querySelector("#buses .troubled:last-child").getBoundingClientRect().top < innerHeight / 2`)
			page.until(`document.getElementById("buses").scrollTop > 0`)
		case "frames":
			page.until(`document.querySelector("#frames-rows td:nth-child(4)").clientWidth > 300`)
		}
		page.screenshot("phone-" + name)
		// Only the text of the configuration may scroll sideways.
		wide := page.eval(`[...document.querySelectorAll("body, nav, section, .scrolls, .card:not(pre)")]
			.filter((e) => e.checkVisibility() && e.scrollWidth > e.clientWidth + 1).map((e) => e.id || e.className)`)
		if wide != "" {
			page.t.Errorf("on the tab %s these are wider than a phone: %s", name, wide)
		}
	}
}

func checkReset(page *tab, device *oven) {
	device.overheats.Store(false)
	page.eval(`location.hash = "alarms"`)
	page.await("#alarms-summary", "0 critical, 1 warning")
	page.click(".entry.warning .reset")
	page.await("#command-title", "Reset line/burnt")
	page.screenshot("phone-reset")
	page.click("#command-confirm")
	page.await("#command-result", "ok")
	page.click("#command-close")
	page.await("#alarms-summary", "0 critical, 0 warning")
	page.eval(`location.hash = "config"`)
}

func checkViewer(page *tab) {
	page.do(chromedp.EmulateViewport(1200, 720))
	login := page.eval(`sessionStorage.getItem("token")`)
	page.eval(`window.beforeLogout = true`)
	page.click("#logout")
	testenv.Eventually(page.t, "the page to load again", func() bool { // a script fails while it does
		loaded, err := chromedp.Run(page.ctx,
			chromedp.Evaluate[bool](`!window.beforeLogout && document.readyState == "complete"`))
		return err == nil && loaded
	})
	page.await("#login", "Log in")
	page.eval(`fetch("api/tree", {headers: {Authorization: %q}}).then((r) => window.oldLogin = r.status)`, "Bearer "+login)
	page.until(`window.oldLogin == 401`)
	page.press("victor\t" + password + "\r")
	page.await("header", "victor · viewer · read-only")
	page.await("#reload-note", "Only an operator")
	page.await("nav", "1 down")
	page.click(`a[href="#variables"]`)
	page.await("#rows", "oven/setpoint")
	if buttons := page.text("#rows button"); buttons != "" {
		page.t.Errorf("a viewer is offered %q", buttons)
	}
}

func checkLatencyOverItsBound(page *tab, device *oven) {
	device.slow.Store(true)
	page.click(`a[href="#buses"]`)
	page.await("#buses .counters .bad", "is over its bound")
	page.screenshot("over-bound")
}
