// The lists under the map: events and reservations.

import { html, remark, row, words } from "./dom.js";
import { bandwidth, path } from "./units.js";

const CLOCK = new Intl.DateTimeFormat("en-GB", {
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  fractionalSecondDigits: 3,
});

const quiet = (text) => html("td", { class: "quiet" }, text);

export function eventList(events) {
  if (!events.length) return remark("Nothing has changed since this page was opened.");
  const rows = events.map(({ time, kind, text }) => row(quiet(CLOCK.format(1000 * time)), quiet(kind), words(text)));
  return html("table", {}, ...rows);
}

export function reservationList(reservations) {
  if (!reservations.length) return remark("None. Book one with: qosrouted reserve");
  const rows = reservations.map((flow) =>
    row(flow.id, bandwidth(flow.bandwidth_bps), quiet(flow.state), words(flow.reason ?? path(flow.path))),
  );
  return html("table", {}, ...rows);
}
