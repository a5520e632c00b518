package broker

import (
	"strings"
	"testing"
)

// If nats-server renames its variable, the link still builds and does nothing.
func TestTheSamplerIsWithinReach(t *testing.T) {
	if !strings.HasPrefix(sampledFile, "/proc/") {
		t.Errorf("the sampler reads %q", sampledFile)
	}
}
