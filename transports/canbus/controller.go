package canbus

import (
	"golang.org/x/sys/unix"

	"github.com/fieldbridge/fieldbridge/transports/canbus/canframe"
)

// A busState is a controller's error state, after ISO 11898-1, or that there is no controller.
type busState uint8

const (
	down busState = iota
	errorActive
	errorWarning
	errorPassive
	busOff
)

var stateNames = []string{"down", "error-active", "error-warning", "error-passive", "bus-off"}

// stateOfCount returns the state that goes with the greater of the two error counters.
func stateOfCount(count int) busState {
	switch {
	case count >= 128:
		return errorPassive
	case count >= 96:
		return errorWarning
	default:
		return errorActive
	}
}

// after returns the state that follows an error frame, whose ID is a set of classes.
func (s busState) after(report *canframe.Frame) busState {
	classes, controller := report.ID.Number(), byte(0)
	if classes&unix.CAN_ERR_CRTL != 0 {
		controller = report.Data[1]
	}
	switch {
	case classes&unix.CAN_ERR_BUSOFF != 0:
		return busOff
	case classes&unix.CAN_ERR_RESTARTED != 0:
		return errorActive
	case controller&(unix.CAN_ERR_CRTL_RX_PASSIVE|unix.CAN_ERR_CRTL_TX_PASSIVE) != 0:
		return errorPassive
	case controller&(unix.CAN_ERR_CRTL_RX_WARNING|unix.CAN_ERR_CRTL_TX_WARNING) != 0:
		return errorWarning
	case controller&unix.CAN_ERR_CRTL_ACTIVE != 0:
		return errorActive
	case classes&unix.CAN_ERR_CNT != 0 && s != busOff:
		return stateOfCount(int(max(report.Data[6], report.Data[7])))
	default:
		return s
	}
}

// overflowed reports whether an error frame says that the controller lost a frame for lack of room.
func overflowed(report *canframe.Frame) bool {
	return report.ID.Number()&unix.CAN_ERR_CRTL != 0 && report.Data[1]&unix.CAN_ERR_CRTL_RX_OVERFLOW != 0
}
