package parsecs_test

import (
	"encoding/hex"
	"fmt"

	"github.com/fieldbridge/fieldbridge/transports/parsecs"
)

// A gauge has one parameter, which can only be read.
type gauge struct{}

func (gauge) Get(parameter byte) ([]byte, parsecs.Result) {
	value, err := parsecs.Codec{}.FromJSON([]byte(`{"uint16": 3240}`))
	if parameter != 1 || err != nil {
		return nil, parsecs.Undefined
	}
	return value, parsecs.Success
}

func (gauge) Set(byte, []byte) parsecs.Result            { return parsecs.WriteDenied }
func (gauge) Call(byte, []byte) ([]byte, parsecs.Result) { return nil, parsecs.Undefined }

func ExampleSlave() {
	const burst = 34
	slave := parsecs.NewSlave(6, burst, gauge{})
	in, out := make([]byte, burst), make([]byte, burst)
	for _, fromMaster := range []string{
		"7E12008C0001010E02031100110602041601001601004A8EFFFFFFFFFFFFFFFFFFFF", // Get parameter 1
		"FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF",
	} {
		_, _ = hex.Decode(in, []byte(fromMaster))
		slave.Transfer(in, out)
	}
	fmt.Printf("ACK   % X\nvalue % X\n", out[:6], out[28:31])
	// Output:
	// ACK   7E 00 00 7C 7F 27
	// value 12 0C A8
}
