// The browser's end of a stepnet link, on a PeerJS DataConnection that was made
// with {serialization: "raw", reliable: true}. Call send only once it is open.
export function link(conn, onMessage) {
  const PING = 0xffffffff, PONG = 0xfffffffe, BYE = 0xfffffffd, CONTROL = 0xffffff00, PIECE = 16300;
  const word = (n) => Uint8Array.of(n >>> 24, n >>> 16, n >>> 8, n);
  let pieces = [], have = 0, need = 4, answered = -Infinity;

  conn.on("data", (data) => {
    // A ping may be stuck behind a long message, so say unasked that it is arriving.
    if (performance.now() - answered >= 250) {
      answered = performance.now();
      conn.send(word(PONG));
    }
    pieces.push(new Uint8Array(data));
    if ((have += data.byteLength) < need) return;
    let bytes = new Uint8Array(have), at = 0;
    for (const piece of pieces) {
      bytes.set(piece, at);
      at += piece.length;
    }
    for (need = 4; bytes.length >= 4; need = 4) {
      const n = new DataView(bytes.buffer, bytes.byteOffset).getUint32(0);
      if (n < CONTROL && bytes.length < (need += n)) break;
      if (n === BYE) return conn.close();
      if (n === PING) conn.send(word(PONG));
      if (n < CONTROL) onMessage(bytes.slice(4, need));
      bytes = bytes.subarray(need);
    }
    pieces = [bytes];
    have = bytes.length;
  });

  return {
    send(message) {
      conn.send(word(message.length));
      for (let at = 0; at < message.length; at += PIECE) conn.send(message.slice(at, at + PIECE));
    },
    close: () => conn.send(word(BYE)),
  };
}
