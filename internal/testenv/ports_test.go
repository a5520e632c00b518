package testenv

import (
	"net"
	"testing"
)

func TestAnAddressBelongsToOneTestUntilItEnds(t *testing.T) {
	address := FreeAddress(t)
	if reserve(t, address) {
		t.Errorf("%s was given out twice", address)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	if isFree(address) {
		t.Errorf("%s counts as free with a listener on it", address)
	}
	listener.Close()

	socket, err := net.ListenPacket("udp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	if isFree(address) {
		t.Errorf("%s counts as free with a UDP socket on it", address)
	}
}
