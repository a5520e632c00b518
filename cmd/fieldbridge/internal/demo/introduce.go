package demo

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"unicode"

	"github.com/fieldbridge/fieldbridge/internal/api"
)

// introduce says how to reach the demo. Each command that it prints must work in another terminal,
// whatever that terminal's folder and environment, so the commands name the demo's configuration.
func introduce(out io.Writer, addresses Addresses, config string) {
	fmt.Fprintf(out, `
A filling line is running on simulated Modbus, CAN, SPI, serial and UDP devices. Ctrl-C stops it.

  Console     %[1]s/#token=%[2]s
  Broker      mqtt://%[3]s and nats://%[4]s, with topics under fieldbridge/demo
  Rehearse    type room1:unplug+10s here: tank/ambient follows room1/temperature, and falls back to 20

In another terminal:

  Read        %[5]s get tank line -c %[6]s
  Write       %[5]s set tank/valve 80 -c %[6]s
`, api.URLOf(addresses.Console), addresses.Token, addresses.MQTT, addresses.NATS,
		shellWord(ownCommand()), shellWord(config))

	if _, err := exec.LookPath("mosquitto_sub"); err != nil {
		fmt.Fprint(out, "\nTo subscribe, install an MQTT client, such as Debian's mosquitto-clients.\n\n")
		return
	}
	host, port, _ := net.SplitHostPort(addresses.MQTT)
	fmt.Fprintf(out, `  Subscribe   mosquitto_sub -h %[1]s -p %[2]s -v -t 'fieldbridge/demo/data/#'
  Command     mosquitto_pub -h %[1]s -p %[2]s -t fieldbridge/demo/set/tank/valve -m 60

`, host, port)
}

// ownCommand returns what starts this program in a shell: its name if it is installed, or else its
// whole path. Under go run that is a temporary file, which lasts as long as the demo does.
func ownCommand() string {
	const name = "fieldbridge"
	path, err := os.Executable()
	if err != nil {
		return name
	}
	installed, err := exec.LookPath(name)
	if err == nil && sameFile(installed, path) {
		return name
	}
	return path
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// shellWord quotes text if a shell would otherwise split or expand it.
func shellWord(text string) string {
	special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-", r)
	}
	if !strings.ContainsFunc(text, special) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
