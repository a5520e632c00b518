package parsecs

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"periph.io/x/conn/v3/physic"
	"periph.io/x/conn/v3/spi"
	"periph.io/x/host/v3/sysfs"
)

// A spidev is a real SPI port. Its transfer is over when send returns.
type spidev struct {
	port spi.PortCloser
	conn spi.Conn
	in   []byte
}

const reasonTransfer = "an SPI transfer failed"

func (s *spidev) send(out []byte) (broken string) {
	if s.conn.Tx(out, s.in) != nil {
		return reasonTransfer
	}
	return ""
}

func (s *spidev) receive() (in []byte, broken string) { return s.in, "" }

// Close implements io.Closer.
func (s *spidev) Close() error { return s.port.Close() }

func openSpidev(c *channel) (wire, error) {
	node, err := filepath.EvalSymlinks(c.Port) // udev may give it a name of its own
	if err != nil {
		return nil, err
	}
	var bus, chipSelect int
	_, _ = fmt.Sscanf(node, spidevPath, &bus, &chipSelect) // the comparison shows any failure
	if node != fmt.Sprintf(spidevPath, bus, chipSelect) {
		return nil, errors.New("it is not a spidev node, such as /dev/spidev0.0")
	}
	return connect(c, func() (spi.PortCloser, error) { return sysfs.NewSPI(bus, chipSelect) })
}

const spidevPath = "/dev/spidev%d.%d"

// spiSettings are what a controller may refuse.
type spiSettings struct {
	mode  spi.Mode
	speed int
	burst int
}

// connect opens a port with the device's settings, or names the one that is refused.
func connect(c *channel, open func() (spi.PortCloser, error)) (wire, error) {
	wanted := spiSettings{mode: spi.Mode(c.Mode), speed: c.Speed, burst: c.Burst}
	if c.LSBFirst {
		wanted.mode |= spi.LSBFirst
	}
	if c.NoCS {
		wanted.mode |= spi.NoCS
	}
	s, err := wanted.try(open, c.link.Neutral)
	if err == nil {
		return s, nil
	}
	// The kernel says only that something is wrong, so try the settings one by one.
	const safeSpeed = 500_000
	for _, suspect := range []struct {
		name  string
		alone spiSettings
	}{
		{"", spiSettings{spi.Mode0, safeSpeed, 1}},
		{fmt.Sprintf("mode: %d", c.Mode), spiSettings{wanted.mode & spi.Mode3, safeSpeed, 1}},
		{"lsb_first: true", spiSettings{wanted.mode & spi.LSBFirst, safeSpeed, 1}},
		{"no_cs: true", spiSettings{wanted.mode & spi.NoCS, safeSpeed, 1}},
		{fmt.Sprintf("speed: %d", c.Speed), spiSettings{spi.Mode0, wanted.speed, 1}},
		{fmt.Sprintf("burst: %d", c.Burst), spiSettings{spi.Mode0, safeSpeed, wanted.burst}},
	} {
		s, refusal := suspect.alone.try(open, c.link.Neutral)
		if refusal == nil {
			_ = s.Close() // it was only a question
			continue
		}
		if suspect.name == "" {
			break
		}
		return nil, fmt.Errorf("the SPI controller refuses %s (%s)", suspect.name, cause(refusal))
	}
	return nil, errors.New(cause(err))
}

// try opens the port and makes one neutral transfer, which is when the kernel checks speed and length.
func (s spiSettings) try(open func() (spi.PortCloser, error), neutral byte) (*spidev, error) {
	port, err := open()
	if err != nil {
		return nil, err
	}
	in := bytes.Repeat([]byte{neutral}, s.burst)
	conn, err := port.Connect(physic.Frequency(s.speed)*physic.Hertz, s.mode, 8)
	if err == nil {
		err = conn.Tx(in, in)
	}
	if err != nil {
		_ = port.Close() // the first error is the one to tell
		return nil, err
	}
	return &spidev{port: port, conn: conn, in: in}, nil
}

// cause returns the kernel's words at the end of one of periph's errors, which keep nothing but text.
func cause(err error) string {
	parts := strings.Split(err.Error(), ": ")
	return parts[len(parts)-1]
}
