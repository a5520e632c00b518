package supervisor

import (
	"os/exec"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// startWithSlack starts a process whose threads all have the given timer slack, unless that is 0. A thread can set
// only its own slack, and the Go runtime starts threads before main, so the process has to inherit the value.
func startWithSlack(cmd *exec.Cmd, slack time.Duration) error {
	if slack == 0 {
		return cmd.Start()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if usual, err := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0); err == nil {
		setSlack(uintptr(slack))
		defer setSlack(uintptr(usual))
	}
	return cmd.Start()
}

func setSlack(nanoseconds uintptr) {
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, nanoseconds, 0, 0, 0) // a refusal only costs some CPU time
}
