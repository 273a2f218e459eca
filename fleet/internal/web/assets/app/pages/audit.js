import {h} from '../lib/dom.js';
import {time} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {heading} from '../lib/parts.js';

export const audit = () => [
  heading({title: 'Audit log', about: 'Who has changed what, newest first.'}),
  grid({
    path: '/audit',
    nothing: 'Nothing has been changed yet.',
    columns: [
      {label: 'When', sort: 'at', cell: e => time(e.at)},
      {label: 'Who', sort: 'actor', cell: e => e.actor},
      {label: 'Action', sort: 'action', cell: e => h('code', null, e.action)},
      {label: 'Detail', cell: e => e.detail},
    ],
  }),
];
