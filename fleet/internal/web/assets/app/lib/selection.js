// The claims that are ticked in a grid, or all that its filters pick, as the API's Selection.
import {h} from './dom.js';
import {count, number} from './format.js';
import {button} from './parts.js';

const numeric = ['oemId', 'businessUserId'];

// bulk is a list of [label, run, style]. run is given the Selection, and a function that clears it.
export function selection(bulk, query, redraw) {
  const ids = new Set();
  let everything = false;

  function clear() {
    ids.clear();
    everything = false;
    redraw();
  }

  function value() {
    if (!everything) return {claimIds: [...ids]};
    const {serviceId, sort, ...filter} = query();
    for (const name of numeric) if (name in filter) filter[name] = Number(filter[name]);
    return {filter};
  }

  function box(label, items) {
    function onchange({target}) {
      for (const {id} of items) target.checked ? ids.add(id) : ids.delete(id);
      redraw();
    }
    const checked = everything || items.every(({id}) => ids.has(id));
    return h('input', {type: 'checkbox', 'aria-label': label, checked, disabled: everything, onchange});
  }

  function buttons(total) {
    const n = everything ? total : ids.size;
    const selectAll = () => {
      everything = true;
      redraw();
    };
    return [
      h('span', null, n ? `${count(n, 'claim')} selected ` : 'No claim selected ',
        !everything && total > 0 && button(`Select all ${number(total)}`, selectAll, 'quiet'), n > 0 && button('Clear', clear, 'quiet')),
      bulk.map(([label, run, style]) => Object.assign(button(label, () => run(value(), clear), style), {disabled: !n})),
    ];
  }

  return {
    bar: h('div.row.bulk'), buttons, clear,
    head: items => h('th.pick', null, box('Select this page', items)),
    cell: item => h('td.pick', null, box(`Select ${item.name}`, [item])),
  };
}
