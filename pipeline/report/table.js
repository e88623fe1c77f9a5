"use strict";

const ROWS_SHOWN = 25;
const data = JSON.parse(document.getElementById("data").textContent);
const table = document.getElementById("table");
const search = document.getElementById("search");
const folded = data.keyword.map((keyword) => keyword.toLowerCase());
const order = data.keyword.map((_, row) => row);
let sorted = { column: "count", sign: -1 };

const whole = (value) => value.toLocaleString("en");
const share = (value, total) =>
  (value / Number(total)).toLocaleString("en", { style: "percent", maximumSignificantDigits: 3 });

function show() {
  const query = search.value.trim().toLowerCase();
  const rows = order.filter((row) => folded[row].includes(query));
  rows.sort((a, b) => (folded[b] === query) - (folded[a] === query));
  const body = table.tBodies[0];
  body.replaceChildren();
  for (const row of rows.slice(0, ROWS_SHOWN)) {
    const line = body.insertRow();
    [
      data.keyword[row] + (data.language ? ` (${data.language[row]})` : ""),
      whole(data.count[row]),
      whole(data.curated_count[row]),
      share(data.count[row], table.dataset.matches),
      share(data.target[row], table.dataset.matches),
      share(data.curated_count[row], table.dataset.curatedMatches),
    ].forEach((text, column) => {
      const cell = line.insertCell();
      cell.textContent = text;
      cell.className = column ? "number" : "";
    });
  }
  document.getElementById("found").textContent =
    `${whole(Math.min(rows.length, ROWS_SHOWN))} of ${whole(rows.length)} shown`;
}

function sortBy(column) {
  const firstSign = column === "keyword" ? 1 : -1;
  sorted = { column, sign: sorted.column === column ? -sorted.sign : firstSign };
  const values = column === "keyword" ? folded : data[column];
  order.sort((a, b) => sorted.sign * ((values[a] > values[b]) - (values[a] < values[b])));
  show();
}

for (const button of table.querySelectorAll("button")) {
  button.addEventListener("click", () => sortBy(button.dataset.sort));
}
search.addEventListener("input", show);
show();
