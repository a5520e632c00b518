package supervisor

import (
	"os/exec"
	"strings"
	"testing"
	"time"
)

func TestAChildInheritsItsTimerSlackAndTheNextDoesNot(t *testing.T) {
	slackOfChild := func(slack time.Duration) string {
		var output strings.Builder
		cmd := exec.Command("cat", "/proc/self/timerslack_ns")
		cmd.Stdout = &output
		if err := startWithSlack(cmd, slack); err != nil {
			t.Fatal(err)
		}
		if err := cmd.Wait(); err != nil {
			t.Fatal(err)
		}
		return strings.TrimSpace(output.String())
	}
	usual := slackOfChild(0)
	if got := slackOfChild(1234 * time.Microsecond); got != "1234000" {
		t.Errorf("the child has a slack of %s ns", got)
	}
	if got := slackOfChild(0); got != usual {
		t.Errorf("the next child has a slack of %s ns, want %s", got, usual)
	}
}
