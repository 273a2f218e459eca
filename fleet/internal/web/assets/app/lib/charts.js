import {h, svg} from './dom.js';
import {number, percent, statuses} from './format.js';
import {link} from './parts.js';

// bar draws parts, each a {paint, label, count}, side by side as shares of a whole.
export function bar(parts, whole) {
  let x = 0;
  const rects = parts.map(({paint, label, count}) => {
    const width = whole ? 100 * count / whole : 0;
    x += width;
    return svg('rect', {class: paint, x: `${x - width}%`, width: `${width}%`, height: '100%'}, svg('title', null, `${label}: ${count}`));
  });
  const words = parts.filter(part => part.count).map(part => `${part.label}: ${part.count}`).join(', ');
  return svg('svg', {class: 'bar', role: 'img', 'aria-label': words || 'None yet'}, rects);
}

// bars has a line for each part, which links to its path if it has one.
export const bars = (parts, whole) => h('ul.bars', null, parts.map(part => h('li', {'data-key': part.label},
  h('div.row.spread', null, part.path ? link(part.path, part.label) : part.label, h('span.muted', null, percent(part.count, whole))),
  bar([part], whole))));

// figureParts splits a stage's figures so that each unit is in one part. state is that of their actions.
export const figureParts = f => [
  ['installed', 'succeeded', f.installed - f.runFailed], ['run-failed', 'run-failed', f.runFailed], ['failed', 'failed', f.installFailed],
  ['installing', 'running', f.installing], ['waiting', 'pending', f.waiting],
].map(([paint, state, count]) => ({paint, state, count, label: statuses[paint][0]}));

export const legend = (parts, pathOf) => h('ul.legend', null, parts.filter(part => part.count).map(part =>
  h(`li.${part.paint}`, {'data-key': part.paint},
    link(pathOf(part), h('strong', null, number(part.count)), ` ${part.label.toLowerCase()}`))));

// progress is a whole campaign in one bar. Stages that have not begun count with their share.
export function progress({stages}) {
  const sum = name => stages.reduce((n, stage) => n + stage.figures[name], 0);
  const figures = Object.fromEntries(Object.keys(stages[0].figures).map(name => [name, sum(name)]));
  const whole = stages.reduce((n, stage) => n + (stage.started ? stage.figures.total : stage.maxUnits), 0);
  const words = whole ? `${number(figures.installed)} of ${number(whole)} installed` : 'No units';
  return [bar(figureParts(figures), whole), h('small', null, words)];
}
