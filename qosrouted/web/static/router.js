// The tables of one router: its neighbors, its all-hops table and a FIB.

import { stepChart } from "./chart.js";
import { $, fill, html, remark, row, table, words } from "./dom.js";
import { bandwidth, path, written } from "./units.js";

export function showTables({ problem, neighbors, entries, routes }, { onRouter, onLink }) {
  $("#router-problem").textContent = problem ?? "";
  $("#router-tables").hidden = !neighbors;
  if (!neighbors) return;

  const button = (text, key, onclick) => html("button", { class: "plain", "data-key": key, onclick }, text);
  const neighborRows = neighbors.map((end) =>
    row(
      words(button(end.neighbor, `router ${end.link}`, () => onRouter(end.neighbor))),
      button(`link ${end.link}`, `link ${end.link}`, () => onLink(end.link)),
      end.problem ? words(`${end.state}: ${end.problem}`) : end.state,
      written(end, "delay"),
      written(end, "bandwidth"),
      end.booked_bps ? bandwidth(end.booked_bps) : "none",
    ),
  );
  fill($("#neighbors"), table(["neighbor", "link", "state", "delay", "bandwidth", "booked"], neighborRows));

  fill($("#hops"), entries?.length ? stepChart(entries) : remark("No route."));

  const metrics = ["delay", "bandwidth", "loss", "cost"];
  const routeRows = routes
    .toSorted((a, b) => a.destination.localeCompare(b.destination))
    .map((route) => {
      const cells = metrics.map((name) => written(route.metrics, name));
      const line = row(words(route.destination), words(route.next_hops.join(", ")), ...cells);
      line.title = path(route.path);
      return line;
    });
  const fib = table(["to", "next hop", ...metrics], routeRows);
  fib.rows[0].cells[1].className = "words";
  fill($("#fib"), routes.length ? fib : remark("No routes."));
}
