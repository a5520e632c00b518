package e2e

import (
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

const alertsFile = "deploy/prometheus/alerts.yaml"

func TestPromtoolAcceptsTheAlertsAndSeesThemFire(t *testing.T) {
	t.Parallel()
	for _, args := range []string{"check config prometheus.yaml", "test rules alerts_test.yaml"} {
		cmd := exec.Command(testenv.Program(t, "promtool"), strings.Fields(args)...)
		cmd.Dir = filepath.Join(gatewaytest.Root(), filepath.Dir(alertsFile))
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, output)
		}
	}
}

// alertsScrape returns the metrics of a gateway that has a CAN bus, a polled bus and a spool.
func alertsScrape(t *testing.T) string {
	console := testenv.FreeAddress(t)
	gatewaytest.Gateway(t, gatewaytest.Config(t, `
		name: g
		console: {listen: %q}
		uplinks: [{name: cloud, url: "mqtt://%s"}]
		buses:
		- {name: a, type: can, interface: "unix://can.sock",
		   devices: [{name: a, variables: [{name: v, id: 1, type: uint8, period: 1s}]}]}
		- {name: b, type: cndep,
		   devices: [{name: b, address: %q, variables: [{name: v, command: 1, type: uint8, period: 1s}]}]}
		`, console, testenv.FreeAddress(t), newController(t).address))
	var metrics []byte
	testenv.Eventually(t, "the metrics", func() bool {
		response, err := http.Get("http://" + console + "/metrics")
		if err != nil {
			return false
		}
		defer response.Body.Close()
		metrics, err = io.ReadAll(response.Body)
		return err == nil && strings.Contains(string(metrics), "fieldbridge_spool_bytes")
	})
	return string(metrics)
}

func TestEveryMetricAndLabelValueInTheAlertsExists(t *testing.T) {
	t.Parallel()
	metrics := alertsScrape(t)
	pattern := regexp.MustCompile(`(fieldbridge_\w+)(?:\{(\w+)[!=~]+"([^"]*)"\})?`)
	selectors := pattern.FindAllStringSubmatch(projectText(t, alertsFile), -1)
	if len(selectors) == 0 {
		t.Error("the alerts name no metric")
	}
	for _, selector := range selectors {
		name, label := selector[1], selector[2]
		for value := range strings.SplitSeq(selector[3], "|") {
			series := `(?m)^` + name + `[{ ]`
			if label != "" {
				series += `.*\b` + label + `="` + value + `"`
			}
			if !regexp.MustCompile(series).MatchString(metrics) {
				t.Errorf("the gateway has no %s %s %s", name, label, value)
			}
		}
	}
}

func TestTroubleshootingCoversEveryAlert(t *testing.T) {
	page := projectText(t, "docs/operate/troubleshooting.md")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(projectText(t, alertsFile), -1) {
		if !strings.Contains(page, "`"+alert[1]+"`") {
			t.Errorf("%s is not explained", alert[1])
		}
	}
}
