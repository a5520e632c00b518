package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

// consoleUsersRun runs a command with a password, which it gets both on standard input and in the environment.
func consoleUsersRun(t *testing.T, password string, args ...string) (output string, status int) {
	t.Helper()
	cmd := exec.Command(gatewaytest.Binary(t), args...)
	cmd.Env = append(os.Environ(), "FIELDBRIDGE_PASSWORD="+password, "PIN=secret-6")
	p := gatewaytest.StartCommand(t, cmd)
	_, _ = io.WriteString(p.Input, password+"\r\n") // most commands do not read it
	_ = p.Input.Close()
	status = p.Wait()
	return p.Output() + p.Log(), status
}

func TestConsoleUsersAndTheTokenReachAConsoleWithTLS(t *testing.T) {
	t.Parallel()
	const password, token = "a good pässword", "0123456789abcdef"
	hash, _ := consoleUsersRun(t, password, "hash-password")
	authority, address := testenv.NewAuthority(t), testenv.FreeAddress(t)
	cert, key := authority.Issue("gateway.example", time.Hour)
	config := gatewaytest.Config(t, `
		name: secured
		console:
		  listen: "%[1]s"
		  commands: true
		  token: %[2]s # a comment, which may hold a secret too
		  tls: {cert: %[3]s, key: %[4]s}
		  users:
		  - name: olga
		    role: operator
		    password_hash: %[5]s
		  - {name: victor, password_hash: "%[5]s"}
		uplinks:
		- {name: a, url: "ws://me:secret-1@%[6]s/mqtt?key=secret-2", proxy: "http://me:secret-3@%[6]s"}
		- {name: b, url: "nats://%[6]s", token: secret-4, spool: {max_size: 2MB}}
		buses:
		- name: meters
		  type: modbus
		  devices:
		  - name: meter
		    address: %[7]s
		    variables: [{name: limit, holding: 0, type: uint16, period: 1s, deadband: 2%%, writable: true}]
		- name: lab
		  type: text
		  devices:
		  - name: balance
		    address: %[7]s
		    setup: [LOGIN secret-5]
		    methods: [{name: unlock, request: "UNLOCK ${PIN}", no_reply: true}]
		    variables: [{name: weight, type: float64, request: "SI ${PIN}", period: 1s}]
		`, address, token, cert, key, strings.TrimSpace(hash), testenv.FreeAddress(t), testenv.FreeAddress(t))
	run := exec.Command(gatewaytest.Binary(t), "run", config)
	run.Env = append(os.Environ(), "PIN=secret-6")
	gateway := gatewaytest.StartCommand(t, run)
	gateway.AwaitLog(1, `"message":"running"`)
	gateway.AwaitLog(1, "console listening", "https://")

	url := "--url=https://" + address
	expect := func(password string, status int, want string, args ...string) {
		t.Helper()
		if output, got := consoleUsersRun(t, password, args...); got != status || !strings.Contains(output, want) {
			t.Errorf("%q: status %d and %s; want %d and %q", args, got, output, status, want)
		}
	}
	expect("short", 2, "at least 8", "hash-password")
	expect("", 0, "meter/limit", "get", "--config", config)
	expect("", 1, "speaks TLS", "status", "--url", address)
	expect("", 1, "not trusted", "status", url)
	expect("", 1, "not trusted", "status", url, "--ca", authority.File) // the certificate is for another name
	expect("", 1, "give --user", "status", url, "--ca", cert)
	expect("wrong", 1, "password is wrong", "get", url, "--ca", cert, "--user=victor")
	expect(password, 0, "meter/limit", "watch", "-n1", url, "--ca", cert, "--user=victor")
	expect(password, 1, "only an operator", "set", "meter/limit", "5", "--config", config, "--user=victor")
	expect(password, 1, "rejected", "set", "meter/limit", "6", "--config", config, "--user=olga") // the meter is absent
	gateway.AwaitLog(1, `"message":"command"`, `"origin":"console olga@127.0.0.1:`, `"value":"6"`)

	// A renewed certificate needs no reload.
	renewedCert, renewedKey := authority.Issue("127.0.0.1", time.Hour)
	if os.Rename(renewedCert, cert) != nil || os.Rename(renewedKey, key) != nil {
		t.Fatal("cannot replace the certificate")
	}
	roots := x509.NewCertPool()
	pem, _ := os.ReadFile(authority.File) // without it no request succeeds
	roots.AppendCertsFromPEM(pem)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}
	client := http.Client{Transport: transport}
	var text []byte
	testenv.Eventually(t, "the renewed certificate", func() bool {
		request, _ := http.NewRequest(http.MethodGet, "https://"+address+"/api/config", nil) // the URL is sound
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := client.Do(request)
		if err != nil {
			return false
		}
		defer response.Body.Close()
		text, err = io.ReadAll(response.Body)
		return err == nil
	})
	expect(password, 0, "meter/limit", "get", url, "--ca", authority.File, "--user=olga")
	for _, secret := range []string{"secret", token, "$2"} {
		if strings.Contains(string(text), secret) {
			t.Errorf("the configuration shows %q:\n%s", secret, text)
		}
	}
	for _, part := range []string{
		"url: ws://127.0.0.1:", "max_size: 2MB", "deadband: 2%", "role: operator", `request: "UNLOCK ${PIN}"`,
	} {
		if !strings.Contains(string(text), part) {
			t.Errorf("the configuration lacks %q:\n%s", part, text)
		}
	}
}
