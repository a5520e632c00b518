// Reads one JSON request a line, and answers each with a line.
//   {"decode": base64}  gives the payload as the protobuf layer and as the library see it
//   {"encode": payload} gives base64, from the library's own form
//   {"raw": payload}    gives base64, from the protobuf layer's form
const library = require('sparkplug-payload').get('spBv1.0');
const { Payload } = require('sparkplug-payload/lib/sparkplugPayloadProto').org.eclipse.tahu.protobuf;

const base64 = bytes => Buffer.from(bytes).toString('base64');

function answer(request) {
  if (request.encode) return base64(library.encodePayload(request.encode));
  if (request.raw) return base64(Payload.encode(Payload.fromObject(request.raw)).finish());
  const bytes = Buffer.from(request.decode, 'base64');
  const payload = Payload.toObject(Payload.decode(bytes), { longs: String, bytes: String });
  (library.decodePayload(bytes).metrics || []).forEach((metric, i) => {
    payload.metrics[i].library = `${metric.type} ${metric.value}`;
  });
  return payload;
}

require('readline').createInterface({ input: process.stdin })
  .on('line', line => console.log(JSON.stringify(answer(JSON.parse(line)))));
