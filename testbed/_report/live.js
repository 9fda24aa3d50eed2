
// The live page changes only what differs, so the reader keeps their place and their focus.
function patch(old, now) {
  if (old.nodeName !== now.nodeName) return old.replaceWith(now);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.data !== now.data) old.data = now.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!now.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of now.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const olds = [...old.childNodes], nows = [...now.childNodes];
  nows.forEach((child, at) => (olds[at] ? patch(olds[at], child) : old.append(child)));
  olds.slice(nows.length).forEach((child) => child.remove());
}

function parsed(id, html) {
  const part = Object.assign(document.createElement("div"), { id, innerHTML: html });
  addControls(part);
  return part;
}

async function apply({ status, report }) {
  if (report !== null) {
    const part = parsed("report", report);
    charts = await readCharts(part);
    patch(document.getElementById("report"), part);
    showPicks();
  }
  patch(document.getElementById("status"), parsed("status", status));
  markRows();
  document.title = `${document.querySelector("h1").textContent} · mecfl`;
}

const events = new EventSource("events"), lost = document.getElementById("lost");
let hasEnded = false;
events.onmessage = ({ data }) => {
  const change = JSON.parse(data);
  hasEnded = !["waiting", "running"].includes(change.state);
  lost.hidden = true;
  if (change.isLast) events.close();
  ready = ready.then(() => apply(change)).catch(reportError);
};
events.onerror = () => (lost.hidden = hasEnded);
