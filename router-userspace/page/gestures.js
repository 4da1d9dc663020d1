// Moving and zooming the plot, and pointing into it, by mouse, touch and keyboard.

/** The pixels that a press may move and still be a click. */
const SLOP = 5;
const KEY_STEP = 60;
export const ZOOM_STEP = 1.6;

/** `point(column, row, reach, isClick)` is told what the user points at. */
export function listen(plot, point) {
  const { canvas } = plot;
  const pressed = new Map();
  let travel = 0;
  const place = ({ clientX, clientY }) => {
    const { left, top } = canvas.getBoundingClientRect();
    return [clientX - left, clientY - top];
  };
  /** The middle of the fingers, and their distance from it. */
  const grip = () => {
    const places = [...pressed.values()];
    const [x, y] = [0, 1].map((k) => places.reduce((sum, it) => sum + it[k], 0) / places.length);
    return [x, y, Math.hypot(places[0][0] - x, places[0][1] - y)];
  };

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    travel = pressed.size ? Infinity : 0;
    pressed.set(event.pointerId, place(event));
  };
  canvas.onpointermove = (event) => {
    if (!pressed.has(event.pointerId)) return point(...place(event), 8, false);
    const [x0, y0, spread0] = grip();
    pressed.set(event.pointerId, place(event));
    const [x, y, spread] = grip();
    travel += Math.hypot(x - x0, y - y0);
    if (travel > SLOP) plot.move(x0 - x, y0 - y);
    if (spread0 && spread) plot.zoom(spread0 / spread, x, y);
  };
  canvas.onpointerup = (event) => {
    if (pressed.delete(event.pointerId) && travel <= SLOP) point(...place(event), event.pointerType === "touch" ? 18 : 8, true);
  };
  canvas.onpointercancel = (event) => pressed.delete(event.pointerId);
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    // Some mice count lines, and not pixels.
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    plot.zoom(Math.exp(Math.min(Math.max(pixels, -150), 150) / 500), ...place(event));
  }, { passive: false });

  const keys = {
    ArrowLeft: () => plot.move(-KEY_STEP, 0),
    ArrowRight: () => plot.move(KEY_STEP, 0),
    ArrowUp: () => plot.move(0, -KEY_STEP),
    ArrowDown: () => plot.move(0, KEY_STEP),
    "+": () => plot.zoom(1 / ZOOM_STEP),
    "=": () => plot.zoom(1 / ZOOM_STEP),
    "-": () => plot.zoom(ZOOM_STEP),
    0: () => plot.fit(),
    Enter: () => point(canvas.clientWidth / 2, canvas.clientHeight / 2, KEY_STEP / 2, true),
  };
  canvas.onkeydown = (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  };
}
