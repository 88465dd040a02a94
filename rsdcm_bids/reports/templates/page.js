"use strict";

// Values on hover. Each matrix carries its cells as compressed text, unpacked on first use.
const tip = document.getElementById("tip");

async function unpack([label, packed]) {
  const bytes = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return [label, (await new Response(stream).text()).split(" ")];
}

for (const image of document.querySelectorAll("img[data-hover]")) {
  const { box: [left, top, width, height], names, layers } = JSON.parse(image.dataset.hover);
  let unpacked;
  const show = async (event) => {
    const cells = await (unpacked ??= Promise.all(layers.map(unpack)));
    const frame = image.getBoundingClientRect();
    const place = (share) => Math.floor(share * names.length);
    const source = place(((event.clientX - frame.left) / frame.width - left) / width);
    const target = place(((event.clientY - frame.top) / frame.height - top) / height);
    tip.hidden = !(source in names && target in names && image.matches(":hover"));
    if (tip.hidden) return;
    const values = cells.map(([label, all]) => `${label}: ${all[target * names.length + source]}`);
    const edge = `from ${names[source]} to ${source === target ? "itself" : names[target]}`;
    tip.textContent = [edge, ...values].join("\n");
    const room = document.documentElement;
    tip.style.left = `${Math.min(event.clientX + 14, room.clientWidth - tip.offsetWidth)}px`;
    tip.style.top = `${Math.min(event.clientY + 14, room.clientHeight - tip.offsetHeight)}px`;
  };
  image.addEventListener("pointermove", show);
  image.addEventListener("pointerleave", () => { tip.hidden = true; });
}

// Sortable tables. Missing numbers go last in both directions.
for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => {
    const header = button.closest("th");
    const body = header.closest("table").tBodies[0];
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const text = (row) => row.cells[header.cellIndex].textContent;
    const value = (row) => parseFloat(text(row).replaceAll("−", "-"));
    const words = new Intl.Collator("en", { numeric: true });
    const compare = header.classList.contains("number")
      ? (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (value(a) - value(b)) || 0
      : (a, b) => sign * words.compare(text(a), text(b));
    body.append(...[...body.rows].sort(compare));
  });
}

// Links that save a figure. They are made here so that the page holds each picture only once.
for (const image of document.querySelectorAll('figure img[src^="data:image/svg"]')) {
  const links = document.createElement("span");
  links.className = "save";
  const name = `${image.closest("section").id} ${image.alt}`.replace(/[^\w-]+/g, "_");
  for (const [format, href] of Object.entries({ SVG: image.src, PDF: image.dataset.pdf })) {
    if (!href) continue;
    const download = `${name}.${format.toLowerCase()}`;
    links.append(" ", Object.assign(document.createElement("a"), { href, download, textContent: format }));
  }
  image.nextElementSibling.append(links);
}
