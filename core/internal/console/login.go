package console

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/core/internal/uplink/endpoint"
	"github.com/fieldbridge/fieldbridge/internal/api"
)

const (
	// A login's token is loginPrefix, the user's name, the instant of expiry and a signature, with dots between them.
	loginPrefix   = "fieldbridge-login"
	loginLifetime = 12 * time.Hour
	// safeTokenLength is the length from which a random token cannot be guessed at any speed.
	safeTokenLength = 16
)

// identify checks a request's password, login or token. For the token it returns no user and no denial.
func (g *guard) identify(r *http.Request) (*core.ConsoleUser, *denial) {
	given, bearer := bearerOf(r)
	name, password, basic := r.BasicAuth()
	switch {
	case len(g.settings.Users) == 0: // only the token can be right
	case basic:
		return g.checkPassword(r, name, password)
	case !bearer:
		return nil, deny(http.StatusUnauthorized, "a login or the console's token is needed")
	case strings.HasPrefix(given, loginPrefix+"."):
		return g.checkLogin(given, core.Now())
	}
	return nil, g.checkToken(r, given, bearer)
}

// checkToken reads the token's file each time, so that replacing it takes effect at once.
func (g *guard) checkToken(r *http.Request, given string, bearer bool) *denial {
	token, err := endpoint.Secret(g.settings.Token, g.settings.TokenFile)
	want, got := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(given))
	right := subtle.ConstantTimeCompare(want[:], got[:]) == 1
	switch {
	case err != nil:
		g.log.Error().Err(err).Msg("the console cannot read its token")
		return deny(http.StatusServiceUnavailable, "the gateway cannot read its token file")
	case token == "" && len(g.settings.Users) > 0:
		return deny(http.StatusUnauthorized, "the console has no token, so a login is needed")
	case token == "":
		return deny(http.StatusForbidden, "the console can be reached from other machines, and so needs console.token")
	case !bearer:
		return deny(http.StatusUnauthorized, "the console's token is needed")
	case right && len(token) >= safeTokenLength:
		return nil // so that a guesser behind the same proxy cannot shut out a program that has the token
	}
	right, wait := g.tokenGuesses.try(r, given, func() bool { return right })
	switch {
	case wait > 0:
		return tooManyGuesses(wait)
	case !right:
		g.log.Warn().Str("origin", originOf(r, nil)).Msg("wrong token for the console")
		return deny(http.StatusUnauthorized, "the token is wrong")
	}
	return nil
}

func (g *guard) userNamed(name string) *core.ConsoleUser {
	i := slices.IndexFunc(g.settings.Users, func(user *core.ConsoleUser) bool { return user.Name == name })
	if i < 0 {
		return nil
	}
	return g.settings.Users[i]
}

func (g *guard) checkPassword(r *http.Request, name, password string) (*core.ConsoleUser, *denial) {
	user := g.userNamed(name)
	// An unknown name costs a hash too, or the time of the answer would show which names exist.
	hash := g.settings.Users[0].PasswordHash
	if user != nil {
		hash = user.PasswordHash
	}
	right, wait := g.passwordGuesses.try(r, name+":"+password, func() bool {
		return bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) == nil && user != nil
	})
	switch {
	case wait > 0:
		return nil, tooManyGuesses(wait)
	case !right: // an unknown name is not logged, since it may be a password in the wrong field
		g.log.Warn().Str("origin", originOf(r, user)).Msg("wrong name or password for the console")
		return nil, deny(http.StatusUnauthorized, "the name or the password is wrong")
	}
	return user, nil
}

func tooManyGuesses(wait time.Duration) *denial {
	wait = (wait + time.Second - 1).Truncate(time.Second)
	reason := fmt.Sprintf("too many wrong attempts from this address; try again in %v", wait)
	return &denial{code: http.StatusTooManyRequests, reason: reason, retryAfter: wait}
}

// loginToken returns the token of a login. The signature covers the password's hash, so a new password ends the login.
func (g *guard) loginToken(user *core.ConsoleUser, expires core.Instant) string {
	encode := base64.RawURLEncoding.EncodeToString
	claim := fmt.Sprintf("%s.%s.%d", loginPrefix, encode([]byte(user.Name)), int64(expires))
	signature := hmac.New(sha256.New, g.logins.Key[:])
	signature.Write([]byte(claim + "." + user.PasswordHash))
	return claim + "." + encode(signature.Sum(nil))
}

func (g *guard) checkLogin(token string, now core.Instant) (*core.ConsoleUser, *denial) {
	user, expires := g.claimOf(token)
	if user == nil || now >= expires || g.logins.HasEnded(expires) ||
		!hmac.Equal([]byte(token), []byte(g.loginToken(user, expires))) {
		return nil, deny(http.StatusUnauthorized, "the login has ended")
	}
	return user, nil
}

// claimOf returns what a login's token says of itself, unchecked. The user is nil if the token names none.
func (g *guard) claimOf(token string) (user *core.ConsoleUser, expires core.Instant) {
	parts := strings.Split(token, ".")
	if len(parts) != 4 {
		return nil, 0
	}
	// A part that cannot be decoded fails the check of the signature.
	name, _ := base64.RawURLEncoding.DecodeString(parts[1])
	number, _ := strconv.ParseInt(parts[2], 10, 64)
	return g.userNamed(string(name)), core.Instant(number)
}

// bearerOf returns the token in a request's Authorization header.
func bearerOf(r *http.Request) (token string, found bool) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.TrimSpace(token), strings.EqualFold(scheme, "Bearer")
}

func (g *guard) loginMethods(w http.ResponseWriter, _ *http.Request) {
	s := g.settings
	reply(w, http.StatusOK, api.LoginMethods{Users: len(s.Users) > 0, Token: s.Token != "" || s.TokenFile != ""})
}

// login exchanges a name and a password for a token, so that the page need not keep the password.
func (g *guard) login(w http.ResponseWriter, r *http.Request) {
	var user *core.ConsoleUser
	name, password, basic := r.BasicAuth()
	denied := g.checkSite(r)
	switch {
	case denied != nil:
	case len(g.settings.Users) == 0:
		denied = deny(http.StatusForbidden, "the console has no users")
	case !basic:
		denied = deny(http.StatusUnauthorized, "a name and a password are needed, by Basic authentication")
	default:
		user, denied = g.checkPassword(r, name, password)
	}
	if denied != nil {
		denied.send(w)
		return
	}
	g.auditLog.Info().Str("origin", originOf(r, user)).Str("role", user.Role).Msg("logged in to the console")
	reply(w, http.StatusOK, api.Login{
		User: user.Name, Role: user.Role, Token: g.loginToken(user, core.Now().Add(loginLifetime)),
		Lifetime: int(loginLifetime.Seconds()),
	})
}

// logout ends the login that the request carries, and with it every copy of its token.
func (g *guard) logout(w http.ResponseWriter, r *http.Request) {
	g.loggingOut.Lock()
	token, _ := bearerOf(r)
	user, denied := g.checkLogin(token, core.Now())
	if denied == nil {
		_, expires := g.claimOf(token)
		g.logins.End(expires)
	}
	g.loggingOut.Unlock()
	if denied != nil {
		denied.send(w)
		return
	}
	g.auditLog.Info().Str("origin", originOf(r, user)).Msg("logged out of the console")
	reply(w, http.StatusOK, struct{}{})
}
