package broker

import (
	"fmt"
	"strings"
	"time"

	"github.com/rs/zerolog"
)

// A serverLog passes on the server's complaints, at a rate that clients cannot drive up.
type serverLog struct {
	log   zerolog.Logger
	fatal chan error
}

func newServerLog(log zerolog.Logger) *serverLog {
	return &serverLog{log: log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Minute}), fatal: make(chan error, 1)}
}

func (l *serverLog) Fatalf(format string, args ...any) {
	select {
	case l.fatal <- fmt.Errorf(format, args...):
	default:
	}
}

func (l *serverLog) Errorf(format string, args ...any) { l.Warnf(format, args...) }

func (l *serverLog) Warnf(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	// The first is advice for a configuration file that there is not, and the second says only that the machine was busy.
	if strings.HasPrefix(text, "Plaintext passwords") || strings.Contains(text, "Readloop processing time") {
		return
	}
	// The server quotes what it cannot parse, and that may be a client's password.
	text, _, _ = strings.Cut(text, "proto=")
	l.log.Warn().Str("detail", text).Msg("the embedded broker reports a problem")
}

func (l *serverLog) Noticef(format string, args ...any) {
	if strings.Contains(format, "Slow Consumer Detected") {
		l.log.Warn().Str("detail", fmt.Sprintf(format, args...)).Msg("a subscriber of the embedded broker does not keep up")
	}
}

func (*serverLog) Debugf(string, ...any) {}
func (*serverLog) Tracef(string, ...any) {}
