package serialfsm

import (
	"math"

	"github.com/fieldbridge/fieldbridge/core"
)

// A rule is one way in which settings can contradict each other.
type rule struct {
	broken     bool
	key, cause string
}

func report(problems *core.Problems, at core.Origin, name string, rules ...rule) {
	for _, r := range rules {
		if r.broken {
			problems.Errorf(at.Key(r.key), "%s: %s", name, r.cause)
		}
	}
}

// contradiction returns the first rule that the options break, if there is one.
func (o *Options) contradiction() rule {
	types := map[uint8]bool{o.DataType: true, o.AckType: true, o.ManagementType: true, o.HeartbeatType: true}
	for _, r := range []rule{
		{o.MaxFrame < overhead || o.MaxFrame > overhead+math.MaxUint16, "max_frame", "max_frame is out of range"},
		{o.Buffer < o.MaxFrame, "receive_buffer", "receive_buffer is smaller than max_frame"},
		{o.Timeout <= 0 || o.FrameGap <= 0 || o.WrongNumbers <= 0, "timeout", "timeout, frame_gap and wrong_numbers must be more than zero"},
		{len(types) != 4 || max(o.DataType, o.AckType, o.ManagementType, o.HeartbeatType) > 15, "data_type",
			"data_type, ack_type, management_type and heartbeat_type must be four different numbers up to 15"},
	} {
		if r.broken {
			return r
		}
	}
	return rule{}
}

func (d *deviceSettings) check(problems *core.Problems) {
	report(problems, d.At, d.Name,
		rule{d.DataBits != 8, "data_bits", "data_bits must be 8, because every frame starts with the byte FF"},
		d.contradiction(),
	)
	for _, v := range d.Variables {
		if v.Type != 0 {
			v.check(problems, d.maxMessage())
		}
	}
	for _, m := range d.Methods {
		report(problems, m.At, m.Path,
			rule{len(m.Prefix)+m.Argument.Size() > d.maxMessage(), "prefix", "prefix and argument do not fit in max_frame"})
	}
}

func (v *variable) check(problems *core.Problems, maxMessage int) {
	f, read, set := v.field(), v.Subtype != nil, v.Set != nil
	integer := v.Type.Kind() == core.KindInt || v.Type.Kind() == core.KindUint
	end := v.Byte + max(v.Type.Size(), 1)
	report(problems, v.At, v.Path,
		rule{!read && !set && !v.Writable, "subtype", "give it a subtype to read it, or set to write it"},
		rule{v.Writable && !set, "writable", "writable needs set, such as set: {subtype: 3}"},
		rule{set && !v.Writable, "set", "set needs writable: true"},
		rule{!read && set && (v.Request != nil || v.Byte != 0 || v.Bit != nil || v.Length != 0), "subtype",
			"request, length, byte and bit locate a value to read, so they need a subtype; bytes before a written value go in set's prefix"},
		rule{v.Bit != nil && !integer && v.Type != core.Bool, "bit", "bit applies only to bool and the integer types"},
		rule{v.Width != 0 && !integer, "bits", "bits applies only to the integer types"},
		rule{v.Type == core.Bool && f.bit > 7, "bit", "bit is 0 to 7 for a bool; choose its byte with byte"},
		rule{integer && (f.width < 1 || f.bit+f.width > 8*f.size), "bit", "bit and bits reach past the end of a " + v.Type.String()},
		rule{read && max(end, v.Length) > maxMessage, "byte", "byte or length reaches past the longest message that max_frame allows"},
		rule{v.Length != 0 && end > v.Length, "length", "byte puts the value past the message's length"},
		rule{v.Request != nil && len(*v.Request) > maxMessage, "request", "request does not fit in max_frame"},
		rule{set && len(v.Set.Prefix)+v.Type.Size() > maxMessage, "set", "set's prefix and the value do not fit in max_frame"},
	)
}
