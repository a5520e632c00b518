// Package cndep speaks the Controller Network Data Extracting Protocol of
// Kakanakov, Stankov, Shopov and Spasov.
//
// A client sends a TEST, GET or SET in one UDP datagram, and the controller
// answers OK, ERROR or DATA in another, with values as text. A session byte pairs
// the two. The controller keeps no state and runs every request that it gets,
// repeats included, so timeouts, retries and telling old answers from new ones
// are all the client's work. So is telling an answer from an echo of the request,
// which can be the very same bytes.
//
// [Transport] is the client, for many controllers at once, and [Device] is a controller.
//
// # On the wire
//
//	request   02 session command  [function]     [data] 03
//	response  02 session response [content type] [data] 03
//
// A GET of command 1 in session 7 is 02 07 01 03, and the answer 21.5 is 02 07 02 32 31 2E 35 03.
//
// The paper gives the messages, data as text, TEST as command 0, the optional bytes, and the retries of its Figure 6,
// whose REPEAT is the retries setting plus one. Another implementation, mglienecke/DeviceGateway, gives port 41120,
// 0 for OK and 1 for ERROR, and the rule that data after OK counts as an answer. The rest is our own choice: DATA is 2,
// the forms of text, the default times, and that one datagram is one message, so a 02 or 03 inside it delimits nothing.
//
// Spaces, line ends and NULs around a number are ignored, and a string loses its trailing NULs. A number is written as
// the shortest decimal, with no exponent.
//
// # Retries and late answers
//
//   - Before a set or a call, a TEST goes out in time that the polls leave free, unless an exchange is under way.
//     Any answer to a TEST shows that the controller is there. With a keepalive of 0s, TEST goes out only after a
//     request has gone unanswered.
//   - A command gets one retry, and more only while the device is not overdue.
//   - An answer counts only from the device's address and port, with the open session's number. Retries keep the
//     number, so after a retry the value gets the time of the first copy.
//   - The session number wraps after 256 requests. Each round is sent from a new local port, so that an old answer
//     finds nobody listening. Some controllers answer whoever spoke last, so a number that may still be answered also
//     stays out of use until 128 others have joined it.
//   - Each device has its own socket. Its host name is looked up off the bus's thread, and each lookup tries the
//     name's next address, IPv4 first.
//   - While the device is up, the kernel drops datagrams from any other address or port. While it is lost and silent,
//     the gateway lifts that filter, in order to name the other sender.
//
// # Echoes
//
// An echo can be a valid answer: TEST reads as OK, command 1 as ERROR, and command 2 as DATA. When such a datagram
// comes, the gateway holds it and sends an echo check. That is command 255, the paper's TEST (Error), which does
// nothing. If the check comes back unchanged, the path echoes. If it is answered and does not come back, the held
// datagram was the answer.
//
//   - A TEST straight after an ordinary answer is not checked, so a polled controller seldom gets command 255. If an
//     echo starts at just that moment, it passes for one sign of life. It cannot confirm the command that follows.
//   - If the configuration gives 255 another meaning, the check is test_command with the data "?".
//   - A controller that ignores the check costs one timeout. After that its answers are believed at once, until a
//     check comes back.
//
// # The simulator
//
// The fault "error" answers ERROR, "slow" answers after the last retry, and "noise" loses, repeats or cuts one answer
// in five. "echo" sends each request back before its answer, and "foreign" answers with text that is not CNDEP.
package cndep
