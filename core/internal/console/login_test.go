package console

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/crypto/bcrypt"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/shm"
	"github.com/fieldbridge/fieldbridge/internal/api"
	"github.com/fieldbridge/fieldbridge/internal/testenv"
)

func basic(name, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(name+":"+password))
}

// users returns the operator olga and the viewer victor, whose passwords are their names in capitals.
func users(t *testing.T) (all []*core.ConsoleUser) {
	for _, user := range [][2]string{{"olga", "operator"}, {"victor", "viewer"}} {
		hash, err := bcrypt.GenerateFromPassword([]byte(strings.ToUpper(user[0])), bcrypt.MinCost)
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, &core.ConsoleUser{Name: user[0], Role: user[1], PasswordHash: string(hash)})
	}
	return all
}

func TestAViewerReadsAnOperatorWritesAndTheLogNamesBoth(t *testing.T) {
	r := newRig(t, core.Console{Commands: true, Token: token, Users: users(t)})
	newPaths := []string{
		"/api/tree", "/api/location/tank/level", "/api/config", "/api/history", "/api/alarms", "/api/events", "/api/reload",
	}
	for _, path := range append(newPaths, dataPaths...) {
		r.expect(401, "login", "GET "+path, "")
	}
	r.expect(200, `"user":"victor","role":"viewer"`, "GET /api/console", "", auth, basic("victor", "VICTOR"))
	r.expect(403, "only an operator", setValve, "1", auth, basic("victor", "VICTOR"))
	r.expect(403, "only an operator", "POST /api/reload", "", auth, basic("victor", "VICTOR"))
	r.expect(401, "is wrong", "POST /api/login", "", auth, basic("nobody", "OLGA"))
	r.expect(403, "another site", "POST /api/login", "", auth, basic("olga", "OLGA"), "Origin", "http://other.example")

	_, text := r.ask("POST /api/login", "", auth, basic("olga", "OLGA"))
	login := next[api.Login](t, json.NewDecoder(strings.NewReader(text)))
	r.expect(422, "not running", setValve, "1", auth, "Bearer "+login.Token)
	r.expect(422, "not running", setValve, "1", auth, bearer)
	for _, origin := range []string{"console victor@127.0.0.1:", "console olga@127.0.0.1:", "console 127.0.0.1:"} {
		testenv.Eventually(t, origin, func() bool { return r.logged.Count(`tank/valve","origin":"`+origin) == 1 })
	}
	if r.logged.Count("OLGA")+r.logged.Count(login.Token)+r.logged.Count("nobody") > 0 {
		t.Errorf("the log has what was typed: %s", r.logged.String())
	}
}

func TestLoggingOutEndsThatLoginAndNoOther(t *testing.T) {
	r := newRig(t, core.Console{Token: token, Users: users(t)})
	logIn := func() string {
		_, text := r.ask("POST /api/login", "", auth, basic("olga", "OLGA"))
		return "Bearer " + next[api.Login](t, json.NewDecoder(strings.NewReader(text))).Token
	}
	desk, phone := logIn(), logIn()
	r.expect(401, "has ended", "POST /api/logout", "", auth, phone+"x")
	r.expect(200, "{}", "POST /api/logout", "", auth, desk)
	r.expect(401, "has ended", "GET /api/tree", "", auth, desk)
	r.expect(200, "tank", "GET /api/tree", "", auth, phone)
	r.expect(200, "tank", "GET /api/tree", "", auth, logIn())
}

func TestALoginEndsWithItsTimeItsPasswordOrTheGateway(t *testing.T) {
	g := newGuard("test", &core.Console{Users: users(t)}, true, zerolog.Nop())
	g.logins = new(shm.Logins)
	victor := g.settings.Users[1]
	login := g.loginToken(victor, 1000)
	holds := func(token string, now core.Instant) bool {
		user, denied := g.checkLogin(token, now)
		return user != nil && denied == nil
	}
	encode := base64.RawURLEncoding.EncodeToString
	asOlga := strings.Replace(login, encode([]byte("victor")), encode([]byte("olga")), 1)
	prolonged := strings.Replace(login, ".1000.", ".2000.", 1)
	if !holds(login, 999) || holds(login, 1000) || holds(asOlga, 0) || holds(prolonged, 0) {
		t.Error("a login holds only unchanged, and until it expires")
	}
	g.logins.Key[0]++
	if holds(login, 0) {
		t.Error("a login outlasts the gateway's key")
	}
	g.logins.Key[0]--
	victor.PasswordHash = g.settings.Users[0].PasswordHash
	if holds(login, 0) {
		t.Error("a login outlasts its password")
	}
}

func TestGuessingIsSlowedForOneAddressAndNeverShutsOutTheToken(t *testing.T) {
	settings := &core.Console{Token: token, Users: users(t)}
	synctest.Test(t, func(t *testing.T) {
		g := newGuard("test", settings, true, zerolog.Nop())
		codeOf := func(address, authorization string) int {
			request, answer := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
			request.RemoteAddr = address
			request.Header.Set(auth, authorization)
			g.reader(func(http.ResponseWriter, *http.Request) {})(answer, request)
			return answer.Code
		}
		const guesser, other = "127.0.0.2:1", "127.0.0.3:1"
		var passwords, tokens int
		for second := range 300 {
			for attempt := range 10 {
				guess := fmt.Sprint(second, "-", attempt)
				if codeOf(guesser, basic("olga", guess)) != http.StatusTooManyRequests {
					passwords++
				}
				if codeOf(guesser, "Bearer "+guess) != http.StatusTooManyRequests {
					tokens++
				}
			}
			time.Sleep(time.Second)
		}
		// Five are free, six follow within 63 s, and then there is one a minute.
		if passwords != 14 || tokens != 14 {
			t.Errorf("in five minutes %d passwords and %d tokens were checked", passwords, tokens)
		}
		right := basic("olga", "OLGA")
		if codeOf(guesser, right) != 429 || codeOf(other, right) != 200 || codeOf(guesser, bearer) != 200 {
			t.Error("only the guesser's passwords should have to wait")
		}
		time.Sleep(longestWait)
		if code := codeOf(guesser, right); code != 200 {
			t.Errorf("after the wait: %d", code)
		}
	})
}
