// Sorting and filtering the table of visits. The page is complete without this.
"use strict";

const table = document.getElementById("table");
const rows = table ? [...table.tBodies[0].rows] : [];
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

function sortBy(header) {
  const sign = header.ariaSort === "ascending" ? -1 : 1;
  for (const each of header.parentNode.cells) each.ariaSort = null;
  header.ariaSort = sign > 0 ? "ascending" : "descending";
  rows.sort((first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[header.cellIndex]);
    if (!("value" in a.dataset)) return sign * byName(a.textContent, b.textContent);
    const [x, y] = [a, b].map((cell) => Number(cell.dataset.value));
    return isNaN(x) - isNaN(y) || sign * (x - y) || 0; // what is not known goes last either way
  });
  table.tBodies[0].append(...rows);
}

function filterBy(text) {
  for (const row of rows) row.hidden = !row.textContent.toLowerCase().includes(text.toLowerCase());
  const shown = rows.filter((row) => !row.hidden).length;
  document.getElementById("shown").textContent = text ? `${shown} of ${rows.length}` : "";
}

function openCloseUp(hash) {
  const target = document.getElementById(hash.slice(1));
  if (target instanceof HTMLDetailsElement) target.open = true;
}

for (const header of table?.tHead.rows[0].cells ?? []) header.addEventListener("click", () => sortBy(header));
document.getElementById("filter")?.addEventListener("input", (event) => filterBy(event.target.value));
document.addEventListener("click", (event) => openCloseUp(event.target.closest("a")?.hash ?? ""));
openCloseUp(location.hash);
