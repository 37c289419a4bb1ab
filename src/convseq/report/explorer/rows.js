// The raster: which unit lies in which row, and the pixels of their spikes.

const MEMBERS_SHARE = 0.75; // of the height, at least, so that a few members among many can be seen
const BLOCK_GAP = 5; // pixels
const GREY = [110, 110, 110];
const RATE_TINT = [120, 100, 70];

/** Blocks of rows from the bottom up: each shown sequence's members in order, and then the rest. */
function blocksFor(sort, height) {
  const shown = sort === "all" ? content.order : sort === "source" ? [] : [Number(sort)];
  const blocks = shown.map((k) => ({ sequence: k, name: `sequence ${k}`, units: sequences[k].members }))
    .filter((block) => block.units.length);
  const taken = new Set(blocks.flatMap((block) => block.units));
  const rest = [...content.units.keys()].filter((unit) => !taken.has(unit));
  const members = blocks.reduce((sum, block) => sum + block.units.length, 0);
  const share = members && Math.max(members / (members + rest.length), MEMBERS_SHARE);
  if (rest.length) blocks.push({ sequence: null, name: members ? "other units" : "units", units: rest });
  const room = height - BLOCK_GAP * (blocks.length - 1);
  let bottom = height;
  for (const block of blocks) {
    block.pitch = room * (block.sequence === null ? (1 - share) / rest.length : share / members);
    block.bottom = bottom;
    block.top = bottom - block.pitch * block.units.length;
    bottom = block.top - BLOCK_GAP;
  }
  return blocks;
}

const middleOfRow = (block, row) => block.bottom - (row + 0.5) * block.pitch;

/** The row, perhaps between two, at which a sequence passes a phase. */
function rowAt(phases, phase) {
  const next = before(phases, phase);
  if (next === 0 || next === phases.length) return Math.max(next - 1, 0);
  return next - (phases[next] - phase) / (phases[next] - phases[next - 1]);
}

function spikesIn(unit, start, stop) {
  return [before(trains[unit].times, start), before(trains[unit].times, stop)];
}

/** The view's spikes as an image, with `zoom` of its pixels to each of the page's. */
function rasterImage(blocks, width, height, zoom) {
  const image = new ImageData(width, height), pixels = image.data.fill(255);
  const perSecond = width / (view.stop - view.start);
  const columnTime = (x) => view.start + (x + 0.5) / perSecond;
  const rateBins = rates && rates.length / trains.length;
  // From afar, stretches with spikes would be mere stripes among the rates.
  const afar = rates && (perSecond * (LAST - FIRST)) / rateBins < 2 * zoom;
  const rated = rates ? Array.from({ length: width }, (_, x) => afar || !hasSpikes(columnTime(x))) : [];
  const seen = trains.map((_, unit) => spikesIn(unit, view.start, view.stop));
  const spiking = width - rated.filter(Boolean).length;
  const density = seen.reduce((sum, [a, b]) => sum + b - a, 0) / Math.max(trains.length * spiking, 1);
  // Where spikes crowd, each is fainter, so that rates show and not a solid block.
  const ink = Math.min(2.5, 0.5 / density);
  // Where they are few, each is drawn larger than its row and its moment.
  const sparse = !afar && density * zoom * Math.max(trains.length / 150, 1) < 0.02;
  const tick = Math.round(zoom * (sparse ? 2 : 1));
  const counts = new Uint32Array(width), owned = new Uint32Array(width), owner = new Int16Array(width);

  function paint(x, top, bottom, rgb, alpha) {
    for (let y = top, at = 4 * (top * width + x); y < bottom; y++, at += 4 * width) {
      for (let c = 0; c < 3; c++) pixels[at + c] += (rgb[c] - pixels[at + c]) * alpha;
    }
  }

  for (const block of blocks) {
    const pitch = block.pitch * zoom, cover = sparse ? 1 : Math.min(pitch, 1);
    const tall = Math.max(Math.round(pitch > 4 ? 0.85 * pitch : pitch), sparse ? Math.round(3 * zoom) : 1);
    block.units.forEach((unit, row) => {
      const top = clamp(Math.round(middleOfRow(block, row) * zoom - tall / 2), 0, height - tall);
      const { times, owners } = trains[unit];
      counts.fill(0), owned.fill(0);
      for (let n = seen[unit][0]; n < seen[unit][1]; n++) {
        const x = Math.floor((times[n] - view.start) * perSecond);
        counts[x]++;
        if (owners[n] >= 0) owned[x]++, (owner[x] = owners[n]);
      }
      for (let x = 0; x < width; x++) {
        if (rated[x]) {
          const bin = Math.floor(((columnTime(x) - FIRST) / (LAST - FIRST)) * rateBins);
          paint(x, top, top + tall, RATE_TINT, cover * (rates[unit * rateBins + bin] / 127) ** 2);
        } else if (counts[x]) {
          const coloured = 4 * owned[x] >= counts[x];
          const alpha = (1 - Math.exp(-ink * counts[x])) * (coloured ? 1 : 0.7) * Math.sqrt(cover);
          for (let own = x; own < Math.min(x + tick, width); own++) {
            paint(own, top, top + tall, coloured ? sequences[owner[x]].rgb : GREY, alpha);
          }
        }
      }
    });
  }
  return image;
}

/** The spike nearest to a point, if one is within `reach` pixels. */
function spikeNear(blocks, time, y, perSecond, reach) {
  let nearest = null, least = reach;
  for (const block of trains.length ? blocks : []) {
    block.units.forEach((unit, row) => {
      const rise = Math.max(Math.abs(middleOfRow(block, row) - y) - 0.4 * block.pitch, 0);
      if (rise > least) return;
      const { times, owners } = trains[unit], next = before(times, time);
      for (const n of [next - 1, next]) {
        const distance = Math.hypot(rise, (times[n] - time) * perSecond);
        if (distance < least) (least = distance), (nearest = { unit, time: times[n], owner: owners[n] });
      }
    });
  }
  return nearest;
}
