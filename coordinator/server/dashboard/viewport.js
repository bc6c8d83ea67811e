// Panning and zooming: where on the screen a point of the layout goes.

const MARGIN = 34;
const MAX_ZOOM = 300;
const DRAG_PIXELS = 4; // a pointer that moves less than this has clicked

export class Viewport {
  #element;
  #onChange;
  #extent = [1, 1];
  #centre = [0.5, 0.5];
  #size = [0, 0];
  zoom = 1;

  constructor(element, onChange, onClick) {
    this.#element = element;
    this.#onChange = onChange;
    new ResizeObserver(([{ contentRect }]) => {
      this.#size = [contentRect.width, contentRect.height];
      onChange();
    }).observe(element);
    element.addEventListener("wheel", (event) => this.#scroll(event), { passive: false });
    element.addEventListener("pointerdown", (event) => this.#drag(event, onClick));
  }

  // Pixels for one unit of the layout.
  get scale() {
    const fits = this.#size.map((size, axis) => (size - 2 * MARGIN) / this.#extent[axis]);
    return this.zoom * Math.max(1, Math.min(...fits));
  }

  project([x, y]) {
    const { scale } = this;
    const [width, height] = this.#size;
    return [width / 2 + (x - this.#centre[0]) * scale, height / 2 - (y - this.#centre[1]) * scale];
  }

  sees([x, y]) {
    return x >= 0 && y >= 0 && x <= this.#size[0] && y <= this.#size[1];
  }

  // The layout starts at the origin. A view that the user has chosen stays.
  hold(points) {
    this.#extent = [0, 1].map((axis) => points.reduce((most, p) => Math.max(most, p[axis]), 1e-3));
    if (this.zoom === 1) this.fit();
  }

  fit() {
    this.zoom = 1;
    this.centre(this.#extent.map((extent) => extent / 2));
  }

  centre(point) {
    this.#centre = point;
    this.#onChange();
  }

  // The point so many pixels from the middle stays where it is.
  zoomBy(factor, [dx, dy] = [0, 0]) {
    this.#pan(-dx, -dy);
    this.zoom = Math.min(MAX_ZOOM, Math.max(0.5, this.zoom * factor));
    this.#pan(dx, dy);
  }

  #pan(dx, dy) {
    this.centre([this.#centre[0] - dx / this.scale, this.#centre[1] + dy / this.scale]);
  }

  #scroll(event) {
    event.preventDefault();
    const box = this.#element.getBoundingClientRect();
    const offset = [event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2];
    this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), offset);
  }

  #drag(down, onClick) {
    if (down.button !== 0 || !down.isPrimary) return;
    const done = new AbortController();
    const on = (type, listener) => window.addEventListener(type, listener, { signal: done.signal });
    let last = down;
    on("pointermove", (move) => {
      const [dx, dy] = [move.clientX - last.clientX, move.clientY - last.clientY];
      if (move.isPrimary && (last !== down || Math.hypot(dx, dy) >= DRAG_PIXELS)) {
        this.#pan(dx, dy);
        last = move;
      }
    });
    on("pointercancel", () => done.abort());
    on("pointerup", () => {
      done.abort();
      if (last === down) onClick(down.target);
    });
  }
}
