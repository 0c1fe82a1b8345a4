// The WebSocket to the server. Its messages are described in session.py.

/** Returns a function that asks the server something, and gives a promise of the answer. */
export function connect({ onChanges, onGone }) {
  const socket = new WebSocket(`ws://${location.host}/live${location.search}`);
  const waiting = new Map();
  let lastId = 0;

  socket.onmessage = ({ data }) => {
    const { changes, id, result, error } = JSON.parse(data);
    if (changes) return onChanges(changes);
    waiting.get(id)?.({ result, error });
    waiting.delete(id);
  };
  socket.onclose = () => {
    for (const answer of waiting.values()) answer({ error: "the lab has gone" });
    onGone();
  };

  return (method, params) =>
    new Promise((answer) => {
      if (socket.readyState !== WebSocket.OPEN) return answer({ error: "the lab has gone" });
      waiting.set(++lastId, answer);
      socket.send(JSON.stringify({ id: lastId, method, params }));
    });
}
