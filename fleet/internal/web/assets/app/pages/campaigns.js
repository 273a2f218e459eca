import {progress} from '../lib/charts.js';
import {h} from '../lib/dom.js';
import {badge, campaignStates, choices, kinds, time} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {heading, link} from '../lib/parts.js';

export const campaignGrid = fixed => grid({
  path: '/campaigns',
  fixed,
  poll: true,
  search: 'Search services and versions',
  nothing: 'There has been no campaign yet. One is started from the page of a service.',
  filters: [{name: 'state', label: 'Any state', choices: choices(campaignStates)},
    {name: 'kind', label: 'Any kind', choices: choices(kinds)}],
  columns: [
    {label: 'Campaign', sort: 'service',
      cell: k => [link(`campaigns/${k.id}`, `${k.service} ${k.version}`), h('small', null, `No. ${k.id}`)]},
    {label: 'Kind', sort: 'kind', cell: k => [badge(kinds, k.kind), h('small', null, k.tag)]},
    {label: 'State', sort: 'state', cell: k => badge(campaignStates, k.state)},
    {label: 'Stage', cell: k => k.stage > 0 && `${k.stage} of ${k.stages.length}`},
    {label: 'Progress', cell: progress},
    {label: 'Made', sort: 'created', cell: k => time(k.created)},
  ],
});

export const campaigns = () => [heading({title: 'Campaigns', about: 'Each brings one version of a service to units.'}), campaignGrid()];
