// A list that the server filters, sorts and pages. Its state is the query of the page's address, so a page has one grid.
import {apiURL, get, given, withQuery} from './api.js';
import {h, patch} from './dom.js';
import {options} from './fields.js';
import {number} from './format.js';
import {live} from './live.js';
import {button, empty} from './parts.js';
import {selection} from './selection.js';

const pageSize = 50;

// grid takes:
//   columns    a list of {label, cell, sort}
//   filters    a list of {name, label, choices, initial}; one with no choices is typed
//   fixed      the part of the query that the user cannot change
//   translate  makes the API's query of the filters, where they differ
//   before     is awaited ahead of each load
//   actions    gives the buttons of a row; bulk has those for a selection of claims
export function grid({path, columns, filters = [], search = 'Search', fixed, translate = query => query, before, ...rest}) {
  const {actions, bulk, csv, nothing, poll = false} = rest;
  columns = columns.filter(Boolean);
  filters = [search && {name: 'search', label: search}, ...filters].filter(Boolean);
  const address = new URLSearchParams(location.search), home = location.pathname;
  const state = {sort: address.get('sort'), page: Math.max(parseInt(address.get('page')) || 1, 1)};
  for (const {name, initial} of filters) state[name] = address.get(name) ?? initial;

  const filter = () => given(Object.fromEntries(filters.map(({name}) => [name, state[name]])));
  const query = () => translate({...fixed, ...filter(), sort: state.sort});
  const picked = bulk ? selection(bulk, query, () => body.redraw()) : null;
  const csvURL = () => apiURL(csv, {...query(), sort: null});
  const download = csv && h('a.button', {href: csvURL(), download: true}, 'Export CSV');
  const body = live(load, draw, {poll, tag: 'div'});

  async function load() {
    await before?.();
    const found = await get(path, {...query(), limit: pageSize, offset: (state.page - 1) * pageSize});
    if (found.items.length || state.page === 1) return found;
    state.page = Math.max(Math.min(state.page - 1, Math.ceil(found.total / pageSize)), 1); // the list has shrunk
    return load();
  }

  function set(change) {
    if (location.pathname !== home) return;
    Object.assign(state, {page: 1}, change);
    history.replaceState(null, '', withQuery(home, {...filter(), sort: state.sort, page: state.page > 1 ? state.page : null}));
    if (download) download.href = csvURL();
    body.refresh();
  }

  function control({name, label, choices, initial}) {
    let timer;
    function oninput({target}) {
      clearTimeout(timer);
      timer = setTimeout(() => {
        picked?.clear();
        set({[name]: target.value});
      }, choices ? 0 : 250);
    }
    const props = {name, 'aria-label': label, oninput};
    if (!choices) return h('input', {...props, type: 'search', placeholder: label, value: state[name], autocomplete: 'off'});
    return h('select', props, !initial && options([['', label]]), options(choices, state[name]));
  }

  function head({label, sort}) {
    const order = sort && {[sort]: 'ascending', [`-${sort}`]: 'descending'}[state.sort];
    const next = order === 'ascending' ? `-${sort}` : sort;
    return h('th', {scope: 'col', 'aria-sort': order}, sort ? button(label, () => set({sort: next})) : label);
  }

  const row = item => h('tr', {'data-key': [item.id, item.oemId, item.serviceId, item.providerId].join()},
    picked?.cell(item),
    columns.map(({label, cell}, i) => h('td', i ? {'data-label': label} : {class: 'title'}, h('div', null, cell(item)))),
    actions && h('td.actions', null, h('div', null, actions(item))));

  function pager({items, total}) {
    const first = (state.page - 1) * pageSize, last = Math.ceil(total / pageSize);
    const turn = (label, page) => h('button', {disabled: page < 1 || page > last, onclick: () => set({page})}, label);
    return h('footer.row.spread', null, h('span', null, `${number(first + 1)}–${number(first + items.length)} of ${number(total)}`),
      last > 1 && h('div.row', null, turn('Previous', state.page - 1), turn('Next', state.page + 1)));
  }

  function draw(found) {
    if (picked) patch(picked.bar, picked.buttons(found.total));
    const filtered = filters.some(({name, initial}) => state[name] && !initial);
    if (!found.items.length) return empty(filtered ? 'Nothing matches these filters.' : nothing);
    const heads = h('tr', null, picked?.head(found.items), columns.map(head), actions && h('th', {'aria-label': 'Actions'}));
    const table = h('table', null, h('thead', null, heads), h('tbody', null, found.items.map(row)));
    return [h('div.scroll', null, table), pager(found)];
  }

  return h('section.card.grid', null, h('div.row.filters', {role: 'search'}, filters.map(control), download), picked?.bar, body);
}
